"""The arguments of a `Command`: their placeholders, and the files that they name."""

import dataclasses
import datetime
import difflib
import json
import os
import re
import sys
import warnings
from collections.abc import Collection, Iterator, Mapping, Sequence
from enum import Enum
from numbers import Number, Real
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from sba_ray.model import checks
from sba_ray.model.errors import ProblemError, SbaWarning

NAMES = ("design", "params", "seed", "json", "input", "output", "folder", "python", "draws")

# Most braces in an argument belong to awk, JSON or a shell's ${variable}, and are left alone.
_KEY = r"(?:[^\[\]]|\[[^\[\]]*\])+"
"""A name in square brackets, which may hold braces and brackets of its own."""
_REST = rf"(?:\[{_KEY}\]|[^{{}}\[])*"
_BRACES = re.compile(rf"\{{(\{{\w{_REST}\}})\}}|\{{(\w+)((?=[.\[:])(?:{_REST}|[^{{}}]*))?\}}")
_STEP = re.compile(rf"\.([^.\[\]:]+)|\[({_KEY})\]")
_OPTION = re.compile(r"\A(-[\w-]+=)?(.*)", re.DOTALL)


class Placeholder(NamedTuple):
    """Such as `{params.demand.mean:.3f}`."""

    written: str
    name: str
    path: tuple[str, ...] = ()
    format: str = ""

    def fill(self, values: Mapping[str, Any]) -> str:
        value = values[self.name]
        for step in self.path:
            value = self._descend(value, step)
        value = plain(value)
        if self.format:
            try:
                return format(value, self.format)
            except (TypeError, ValueError) as error:
                raise ProblemError(f"Command: {self.written} cannot be filled: {error}") from None
        return str(value) if isinstance(value, str | float) else json.dumps(value)

    def _descend(self, value: Any, step: str) -> Any:
        if isinstance(value, Mapping):
            # By key alone, since to read an input's parameters is to say that it is used.
            keys = {str(key): key for key in value}
            if step in keys:
                return value[keys[step]]
            if not isinstance(value, dict):
                value.get(step)  # an input that has no parameters says so itself
            hint = checks.suggestion(step, keys)
        elif step.isdecimal() and isinstance(value, list | tuple | np.ndarray):
            if int(step) < len(value):
                return value[int(step)]
            hint = f"its length is {len(value)}"
        elif hasattr(value, step):
            return getattr(value, step)
        else:
            hint = f"it is {value!r:.60}"
        raise ProblemError(f"Command: in {self.written}, there is no {step!r}; {hint}")


class Argument(NamedTuple):
    parts: tuple[str | Placeholder, ...]
    shown: str
    """As the user might have written it, and the same wherever the problem's folder is."""
    file: str | None = None
    """What it names within the problem's folder."""

    def fill(self, values: Mapping[str, Any]) -> str:
        return "".join(part if isinstance(part, str) else part.fill(values) for part in self.parts)


def parse(
    given: Any, folder: Path, scratch_files: Sequence[str | None], variables: Collection[str]
) -> Argument:
    """Read one argument. The program's own `scratch_files` are never taken for the folder's."""
    if not isinstance(given, str | os.PathLike | Number) or "\0" in str(given):
        raise ProblemError(f"Command: an argument must be text, a path or a number, not {given!r}")
    if isinstance(given, Number):
        return Argument((str(given),), str(given))
    text = os.fspath(given)
    parts = tuple(_split(text, variables)) if isinstance(given, str) else (text,)
    option, path = _OPTION.findall(text)[0]
    if path.startswith("{folder}/"):
        path = "./" + path.removeprefix("{folder}/")
    full = os.path.normpath(folder / path)
    if full == sys.executable:
        return Argument((option, Placeholder("{python}", "python")), option + "{python}")
    # A bare word that happens to be a folder's name is more likely a subcommand.
    exists = os.path.isfile(full) or (os.path.isdir(full) and "/" in path.rstrip())
    if not exists or os.path.normpath(path) in scratch_files:
        return Argument(parts, text)
    if (inside := _inside(Path(full), folder)) is None:
        shown = f".../{os.path.basename(full)}" if os.path.isabs(path) else path
        return Argument((option, path if os.path.isabs(path) else full), option + shown)
    rest = f"/{inside}/" if path.endswith("/") else f"/{inside}"
    parts = (option, Placeholder("{folder}", "folder"), rest)
    return Argument(parts, option + inside, None if inside == "." else inside)


def _inside(path: Path, folder: Path) -> str | None:
    # The file itself may be a link out of the folder, and the folder may be reached by a link.
    for candidate in (path, path.parent.resolve() / path.name):
        if candidate.is_relative_to(folder):
            return candidate.relative_to(folder).as_posix()
    return None


def _split(text: str, variables: Collection[str]) -> Iterator[str | Placeholder]:
    done = 0
    for match in _BRACES.finditer(text):
        escaped, name, rest = match.groups("")
        if name == "draws" and not rest:  # a program's own, since ours names an input
            continue
        if text[: match.start()].endswith("$") and not escaped and rest[:1] not in (".", "["):
            if name in ("design", "seed") and name not in variables and f"{name}=" not in text:
                message = f"Command: ${match[0]} is left for a shell, and is not filled in"
                warnings.warn(message, SbaWarning, stacklevel=5)
            continue
        if escaped or name in NAMES:
            yield text[done : match.start()]
            yield escaped or _placeholder(match[0], name, rest)
            done = match.end()
        elif close := difflib.get_close_matches(
            name, NAMES[: None if rest else -1], n=1, cutoff=0.8
        ):
            raise ProblemError(
                f"Command: {match[0]} is not a placeholder; did you mean {{{close[0]}{rest}}}? "
                f"To pass it as it is, write {{{match[0]}}}"
            )
    yield text[done:]


def _placeholder(written: str, name: str, rest: str) -> Placeholder:
    path = []
    while step := _STEP.match(rest):
        path.append(step[1] or step[2])
        rest = rest[step.end() :]
    if rest[:1] not in ("", ":") or (path and name not in ("design", "params", "draws")):
        raise ProblemError(
            f"Command: cannot read the placeholder {written}. "
            f"To pass it as it is, write {{{written}}}"
        )
    return Placeholder(written, name, tuple(path), rest[1:])


def plain(value: Any) -> Any:
    """`value` in the types that JSON has."""
    if isinstance(value, Enum):
        return plain(value.value)
    if isinstance(value, np.ndarray | np.generic):
        return plain(value.tolist())
    if value is None or isinstance(value, str | int | float):
        return value
    if dataclasses.is_dataclass(value):
        return {f.name: plain(getattr(value, f.name)) for f in dataclasses.fields(value)}
    if isinstance(value, tuple) and hasattr(value, "_asdict"):
        return plain(value._asdict())
    if isinstance(value, Mapping):
        return {str(plain(key)): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple | range):
        return [plain(item) for item in value]
    if isinstance(value, set | frozenset):
        return sorted(map(plain, value), key=repr)
    if isinstance(value, Real):
        return float(value)
    if isinstance(value, Number | os.PathLike | datetime.date | datetime.time):
        return str(value)
    raise ProblemError(
        f"Command cannot pass a {type(value).__name__} to a program. Use numbers, text, lists, "
        "dicts and dataclasses, or name the parts to pass, as in {design.size}"
    )
