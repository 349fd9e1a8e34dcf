"""A simulator that is a separate program."""

import csv
import io
import json
import os
import shlex
import sys
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from sba_ray.adapters import transcript
from sba_ray.adapters.command.arguments import Placeholder, parse, plain
from sba_ray.adapters.command.program import Failure, Program
from sba_ray.adapters.command.readout import Found, Readout
from sba_ray.adapters.processes import Job
from sba_ray.model import checks
from sba_ray.model.errors import ProblemError, RunError
from sba_ray.model.home import problem_folder
from sba_ray.model.question import UNNAMED
from sba_ray.model.replication import Replication


class Command:
    """Runs a program once for each replication, with no shell, in a scratch folder of its own.

        Command(["./queue", "--servers={design}", "{params.service.mean}", "{seed}"])
        Command(["{python}", "model.py"])  # reads {"design", "params", "seed"} on standard input

    The result is the number on the last line that the program prints. If it ends with a JSON
    object, the numbers in that are named outputs.

    Args:
        arguments: The program and its arguments. They may hold the placeholders {design},
            {design.FIELD}, {params.INPUT.NAME}, {draws.INPUT}, {seed}, {json}, {input}, {output},
            {folder} and {python}. A file in the problem's folder is found on every node.
        draws: How many draws of each of these inputs to hand to the program. They are in the JSON
            under "draws", in place of those inputs' "params", and in the file {draws.INPUT}.
        stdin: Whether to send the JSON on standard input. By default it is sent if nothing else
            passes the design, the parameters or the seed.
        input: A file in the scratch folder to write the JSON to.
        output: A file in the scratch folder to read in place of standard output.
        field: Where the result is, if the output is a JSON object: "cost" or "totals.cost". For
            named outputs, a list of fields, or a dict from each name to its field.
        pattern: Or a regular expression whose one group, in its last match, is the result. For
            named outputs, a dict of them.
        xml: Or where it is in an XML output, as in "totals/@cost" or "mean(trip/@delay)". For
            named outputs, a dict of those.
        templates: For each file to write in the scratch folder, a Jinja template in the problem's
            folder. It can use `design`, `params`, `draws` and `seed`.
        env: Variables to add to the environment. Their values are read as arguments are.
        timeout: Seconds after which the program is killed and counts as failed.

    Examples:
        >>> program = sba.Command(["{python}", "-c", "print({design} + {seed} % 2)"])
        >>> problem = sba.Problem(
        ...     designs=[0, 5], simulate=program, goal="max", simulation_budget=1, stages=0
        ... )
        >>> sba.run(problem, seed=1, engine="serial").best
        5
    """

    files: tuple[str, ...]
    """What the arguments name in the problem's folder, relative to it."""

    def __init__(
        self,
        arguments: Sequence[str | Path | float],
        *,
        draws: Mapping[str, int] | None = None,
        stdin: bool | None = None,
        input: str | None = None,
        output: str | None = None,
        field: str | Sequence[str] | Mapping[str, str] | None = None,
        pattern: str | Mapping[str, str] | None = None,
        xml: str | Mapping[str, str] | None = None,
        templates: Mapping[str, str | Path] | None = None,
        env: Mapping[str, str | Path | float] | None = None,
        timeout: float | None = None,
    ) -> None:
        listed = isinstance(arguments, Sequence) and not isinstance(arguments, str | bytes)
        if not (listed and arguments):
            raise ProblemError(
                'Command needs a list such as ["./simulator", "{design}"], since no shell is '
                f"there to split it, not {arguments!r:.60}"
            )
        if not (stdin is None or isinstance(stdin, bool)):
            raise ProblemError(f"Command: stdin must be True or False, not {stdin!r:.60}")
        if not (env is None or (isinstance(env, Mapping) and all(map(_is_variable, env)))):
            raise ProblemError(f"Command: env must be a dict of variables, not {env!r:.60}")
        input, output = _scratch_file("input", input), _scratch_file("output", output)
        folder = problem_folder()
        self._templates = {} if templates is None else _templates(templates, folder)
        own = (input, output, *self._templates)
        self._arguments = [parse(argument, folder, own, env or ()) for argument in arguments]
        self._env = {name: parse(value, folder, own, ()) for name, value in (env or {}).items()}
        parsed = [*self._arguments, *self._env.values()]
        named = [*(each.file for each in parsed), *self._templates.values()]
        self.files = tuple(dict.fromkeys(filter(None, named)))

        placeholders = [it for each in parsed for it in each.parts if isinstance(it, Placeholder)]
        self._names = {it.name for it in placeholders}
        self.uses_folder = "folder" in self._names
        self._input = input or ("input.json" if "input" in self._names else None)
        self._output = output or ("output.txt" if "output" in self._names else None)
        self._draws, self._filed = _draws(draws, placeholders)
        has_all = self._input or self._templates or "json" in self._names
        told = has_all or self._names & {"design", "params", "seed"}
        unsent = set() if has_all else self._draws.keys() - self._filed.keys()
        self._stdin = (bool(unsent) or not told) if stdin is None else stdin
        if unsent and not self._stdin:
            raise ProblemError(
                f"Command: the draws of {min(unsent)!r} would not reach the program. Pass them as "
                f"{{draws.{min(unsent)}}}, or in the JSON with stdin=True or input="
            )
        self._readout = Readout.of(field=field, pattern=pattern, xml=xml)
        if timeout is not None:
            checks.number("Command: timeout", timeout, positive=True)
        self._timeout = timeout

    @property
    def places(self) -> dict[str, str]:
        """Where each output is looked for, if a path or a pattern says."""
        given = self._readout.xml or self._readout.field or self._readout.pattern
        return {UNNAMED: given} if isinstance(given, str) else dict(given or {})

    def __repr__(self) -> str:
        """Identifies the simulator when a run is resumed, so a time-out is no part of it."""
        env = {name: value.shown for name, value in sorted(self._env.items())}
        options: dict[str, Any] = {"stdin": self._stdin, "input": self._input}
        options |= {"output": self._output, **vars(self._readout), "templates": self._templates}
        options |= {"env": env, "draws": self._draws}
        given = "".join(f", {name}={it!r}" for name, it in options.items() if it)
        return f"Command({[argument.shown for argument in self._arguments]}{given})"

    def __call__(self, design: Any, rep: Replication) -> Found:
        if rep.count != 1:
            raise ProblemError("a Command runs one replication at a time; remove vectorized=True")
        job = Job()
        try:
            return self._replicate(job, design, rep)
        finally:
            try:
                job.close()
            except BaseException:  # a time-out or Ctrl-C can land in the clean-up too
                job.close()
                raise

    def _replicate(self, job: Job, design: Any, rep: Replication) -> Found:
        values = {"design": design, "params": rep.params}
        drawn = {name: rep.draw(name, size) for name, size in self._draws.items()}
        # Only if it is passed, since it reads the parameters of every input that is not drawn.
        wanted = self._stdin or self._input or "json" in self._names
        if wanted or "seed" in self._names:
            values["seed"] = rep.seed
        request = _request(values, drawn) if wanted else ""
        filed = self._filed.items()
        written = {file: _csv(drawn[name], rep._draws_groups(name)) for name, file in filed}
        written |= self._filled(design, rep, drawn)
        if self._input:
            written[self._input] = f"{request}\n".encode()
        values["draws"] = {name: job.folder / file for name, file in filed}
        values |= {"json": request, "python": sys.executable, "folder": rep.folder.absolute()}
        for name, file in (("input", self._input), ("output", self._output)):
            values[name] = job.folder / (file or "")
        arguments = [argument.fill(values) for argument in self._arguments]
        env = {name: value.fill(values) for name, value in self._env.items()}

        program = Program(job, arguments, env)
        try:
            self._prepare(job, written)
            program.run(f"{request}\n" if self._stdin else "", self._timeout)
            result = self._result(job, program, rep._simulation.required)
            transcript.note(program.aside(bool(self._output)))
            return result
        except Failure as failure:
            command = shlex.join(arguments)
            command = command if len(command) <= 500 else command[:500] + "..."
            said = program.last_words()
            transcript.note(program.aside(True), quoted=True)
            raise RunError(f"the program {failure}\n  command: {command}{said}") from None

    def _filled(self, design: Any, rep: Replication, drawn: Mapping[str, Any]) -> dict[str, bytes]:
        if not self._templates:
            return {}
        from sba_ray.adapters.command.templates import filled

        values = {"design": design, "params": rep.params, "draws": plain(drawn), "seed": rep.seed}
        return {
            name: filled(rep.folder / template, name, values)
            for name, template in self._templates.items()
        }

    def _prepare(self, job: Job, written: Mapping[str, bytes]) -> None:
        try:
            job.open()
            for file in filter(None, (*written, self._output)):
                (job.folder / file).parent.mkdir(parents=True, exist_ok=True)
            for file, content in written.items():
                (job.folder / file).write_bytes(content)
        except OSError as error:
            raise Failure(f"could not be given a scratch folder: {error}") from None

    def _result(self, job: Job, program: Program, needed: Sequence[str]) -> Found:
        if not self._output:
            return self._readout.read(program.stdout, "its standard output", needed)
        if not (path := job.folder / self._output).is_file():
            raise Failure(f"did not write {self._output}")
        return self._readout.read(path, self._output, needed)


def _request(values: Mapping[str, Any], drawn: Mapping[str, Any]) -> str:
    params = {name: values["params"][name] for name in values["params"] if name not in drawn}
    return json.dumps(plain({**values, "params": params} | ({"draws": drawn} if drawn else {})))


def _csv(draws: Any, grouped: bool) -> bytes:
    """A line for each draw. A group of rows has one for each row, and then an empty one."""
    writer = csv.writer(text := io.StringIO(), lineterminator="\n")
    for draw in map(np.asarray, draws):
        writer.writerows([*map(_cells, draw), []] if draw.ndim > 1 or grouped else [_cells(draw)])
    return text.getvalue().encode()


def _cells(row: Any) -> list[Any]:
    """Beside a fraction, a whole number is held as a float. It is written as it was read."""
    cells = np.reshape(row, -1).tolist()
    if len(cells) == 1:
        return cells
    return [
        int(it) if isinstance(it, float) and it % 1 == 0 and abs(it) < 2**53 else it for it in cells
    ]


def _draws(given: Any, placeholders: list[Placeholder]) -> tuple[dict[str, int], dict[str, str]]:
    """How many to make of each input, and the file of each that a placeholder names."""
    if not isinstance(given, Mapping | None):
        raise ProblemError(f'Command: draws must be like {{"demand": 200}}, not {given!r:.60}')
    sizes = {
        name: checks.whole(f"Command: draws[{name!r}]", size, 1)
        for name, size in sorted((given or {}).items())
    }
    asked = [it for it in placeholders if it.name == "draws"]
    for it in asked:
        if len(it.path) != 1 or it.path[0] not in sizes:
            hint = checks.suggestion(".".join(it.path), sizes)
            raise ProblemError(f"Command: {it.written} is not among draws=; {hint}")
    filed = sorted({it.path[0] for it in asked})  # numbered, since a name may be anything
    return sizes, {name: f"draws-{at}.csv" for at, name in enumerate(filed)}


def _templates(given: Any, folder: Path) -> dict[str, str]:
    """For each file to write, its template within the problem's folder."""
    from sba_ray.adapters.command.templates import filled  # late, since Jinja is slow to import

    found = {}
    for name, template in given.items() if isinstance(given, Mapping) else [(None, None)]:
        if not (isinstance(name, str) and isinstance(template, str | Path)):
            raise ProblemError(
                f'Command: templates must be like {{"case.xml": "case.xml.in"}}, not {given!r:.60}'
            )
        path = folder / template
        if ".." in path.parts or not (path.is_relative_to(folder) and path.is_file()):
            raise ProblemError(f"Command: there is no template {template} in {folder}")
        filled(path, name, None)
        found[str(_scratch_file("templates", name))] = path.relative_to(folder).as_posix()
    return found


def _is_variable(name: Any) -> bool:
    return isinstance(name, str) and bool(name) and not {"=", "\0"} & set(name)


def _scratch_file(option: str, name: Any) -> str | None:
    if name is None:
        return None
    path = os.path.normpath(name) if isinstance(name, str | Path) else "."
    if os.path.isabs(path) or path.split(os.sep)[0] in ("", ".", ".."):
        raise ProblemError(
            f"Command: {option} must name a file within the scratch folder, not {name!r}"
        )
    return path
