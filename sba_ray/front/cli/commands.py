"""The `sba-ray` command. Each command imports what it needs, so that --help is quick."""

import json
import os
import re
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, redirect_stdout
from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Argument, Option

from sba_ray.front.cli import stopping
from sba_ray.front.cli.stopping import tell
from sba_ray.model.errors import InputWarning, ProblemError, RunError, SbaWarning
from sba_ray.model.text import printable

app = typer.Typer(
    help="Pick the best design by simulating and collecting input data at the same time.",
    no_args_is_help=True,
    add_completion=False,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
)

ProblemName = Annotated[
    str, Argument(metavar="PROBLEM", help="A Python file, or a bundled workload such as quadratic.")
]
Folder = Annotated[Path, Argument(metavar="DIR", help="The folder that was given to --out.")]
MovedProblem = Annotated[str | None, Option(metavar="FILE", help="The problem, if it has moved.")]
Stages = Annotated[int | None, Option(help="How many stages. [default: the problem's own number]")]
Workers = Annotated[int | None, Option(help="The most workers. [default: no limit]")]
Engine = Annotated[str, Option(help="ray, or serial to stay in one process.")]
Address = Annotated[
    str | None, Option(help="A Ray cluster: host:port, auto or local. [default: RAY_ADDRESS]")
]
Confidence = Annotated[
    float | None, Option(help="Stop at this estimated confidence, such as 0.95.")
]
Guarantee = Annotated[
    float | None, Option(help="Or stop once this is guaranteed, whatever the true means are.")
]
Loss = Annotated[float | None, Option(help="Or stop at this expected loss, in the goal's units.")]
Deadline = Annotated[str | None, Option(help="Stop by then: 90m, 12h, 7d or 2030-01-31T17:00.")]
_LOOKAHEAD = "Stages to plan while an earlier one is unfinished"
StartTimeout = Annotated[float, Option(help="Seconds to wait for room for a first worker.")]
Accept = Annotated[bool, Option("--accept-changes", help="Go on although the code has changed.")]
Json = Annotated[bool, Option("--json", help="Print the result as one JSON object.")]
Quiet = Annotated[bool, Option("--quiet", help="Show no progress.")]
_PROCEDURES = "sba-paired, sba, equal, jba, dd-ocba or file.py:Class; options follow as :name=value"


@app.command()
def run(
    problem: ProblemName,
    stages: Stages = None,
    seed: Annotated[int | None, Option(help="Fixes the whole run. [default: random]")] = None,
    procedure: Annotated[str, Option(help=f"{_PROCEDURES}.")] = "sba-paired",
    workers: Workers = None,
    engine: Engine = "ray",
    address: Address = None,
    out: Annotated[Path | None, Option(help="A folder to keep the run in.")] = None,
    confidence: Confidence = None,
    guarantee: Guarantee = None,
    loss: Loss = None,
    deadline: Deadline = None,
    lookahead: Annotated[
        str | None,
        Option(help=f"{_LOOKAHEAD}: auto, K or K1,K2,... [default: auto, or 0 with --seed]"),
    ] = None,
    start_timeout: StartTimeout = 60,
    as_json: Json = False,
    quiet: Quiet = False,
) -> None:
    """Choose the best design."""
    arguments = _supervised(locals())
    from sba_ray.front.run import run

    _decide(run, **arguments)


@app.command()
def resume(
    out: Folder,
    stages: Annotated[int | None, Option(help="The new total number of stages.")] = None,
    more: Annotated[int | None, Option(help="Or how many stages to add.")] = None,
    problem: MovedProblem = None,
    workers: Workers = None,
    engine: Annotated[str | None, Option(help="ray or serial. [default: as last time]")] = None,
    address: Address = None,
    confidence: Confidence = None,
    guarantee: Guarantee = None,
    loss: Loss = None,
    deadline: Deadline = None,
    lookahead: Annotated[
        str | None, Option(help=f"{_LOOKAHEAD}: auto or K. [default: as last time]")
    ] = None,
    accept_changes: Accept = False,
    extend: Annotated[
        bool,
        Option("--extend", help="Take a new question, designs, budgets and history."),
    ] = False,
    start_timeout: StartTimeout = 60,
    as_json: Json = False,
    quiet: Quiet = False,
) -> None:
    """Go on with a run, scenarios or a backtest that stopped, or add stages."""
    arguments = _supervised(locals())
    from sba_ray.front.run import resume

    _decide(resume, **arguments)


def _supervised(arguments: dict[str, Any]) -> dict[str, Any]:
    """A copy of a command's arguments. If those may run the user's code in this process, it first
    goes under supervision, which must come before any import starts a thread."""
    if arguments["engine"] != "ray" and arguments["address"] is None:
        stopping.supervise()
    return dict(arguments)


def _decide(function: Callable[..., Any], as_json: bool, quiet: bool, **arguments: Any) -> None:
    from sba_ray.front.cli.terminal import show

    if re.fullmatch(r"\[?\d+(, ?\d+)*\]?", lags := arguments.get("lookahead") or ""):
        numbers = list(map(int, re.findall(r"\d+", lags)))
        arguments["lookahead"] = numbers if len(numbers) > 1 else numbers[0]
    if sys.stdout.isatty() and not as_json:  # they are about to stand beside the verdict
        warnings.simplefilter("ignore", InputWarning)
    with _prints_to_stderr():
        result = function(**arguments, progress=not quiet)
    if as_json:
        print(json.dumps(result.to_dict()))
    else:
        show(result)
    if isinstance(failures := vars(result).get("failures"), dict) and failures:
        raise typer.Exit(1)


@app.command()
def scenarios(
    cases: Annotated[str, Argument(metavar="FILE", help="It defines scenarios = {name: problem}.")],
    stages: Stages = None,
    seed: Annotated[int | None, Option(help="Fixes all the cases. [default: random]")] = None,
    out: Annotated[Path | None, Option(help="A folder to keep them in.")] = None,
    confidence: Confidence = None,
    loss: Loss = None,
    deadline: Deadline = None,
    procedure: Annotated[str, Option(help=f"{_PROCEDURES}.")] = "sba-paired",
    workers: Workers = None,
    engine: Engine = "ray",
    address: Address = None,
    start_timeout: StartTimeout = 60,
    as_json: Json = False,
    quiet: Quiet = False,
) -> None:
    """Choose in several cases at once: what-ifs, sites or weekdays."""
    arguments = _supervised(locals())
    from sba_ray.front.scenarios.running import scenarios

    _decide(scenarios, **arguments)


@app.command()
def break_even(
    out: Folder,
    input: Annotated[str, Argument(metavar="INPUT", help="The name of the input to scale.")],
    problem: MovedProblem = None,
    replications: Annotated[int, Option(help="Of a design at each factor that confirms.")] = 24,
    workers: Workers = None,
    engine: Annotated[str | None, Option(help="ray or serial. [default: as the run]")] = None,
    address: Address = None,
    accept_changes: Accept = False,
    start_timeout: StartTimeout = 60,
) -> None:
    """Find how far an input may move before the choice of a run changes."""
    arguments = _supervised(locals())
    from sba_ray.front.break_even import break_even
    from sba_ray.front.cli.terminal import show_break_even

    with _prints_to_stderr():
        table = break_even(**arguments)
    show_break_even(input, table)


@app.command()
def backtest(
    problem: ProblemName,
    origins: Annotated[str, Option(help="How many, or dates separated by commas.")] = "8",
    stages: Annotated[int, Option(help="How many stages at each origin.")] = 5,
    seed: Annotated[int, Option(help="Fixes the whole backtest.")] = 1,
    observed: Annotated[
        Path | None, Option(metavar="FILE", help="What was recorded under the baseline, by date.")
    ] = None,
    out: Annotated[Path | None, Option(help="A folder to keep the backtest in.")] = None,
    procedure: Annotated[str, Option(help=f"{_PROCEDURES}.")] = "sba-paired",
    workers: Workers = None,
    engine: Engine = "ray",
    address: Address = None,
    accept_changes: Accept = False,
    start_timeout: StartTimeout = 60,
    as_json: Json = False,
    quiet: Quiet = False,
) -> None:
    """Decide at earlier dates, and try each choice on what really came."""
    arguments = _supervised(locals())
    arguments["origins"] = int(origins) if origins.isdecimal() else origins.split(",")
    from sba_ray.front.backtest.running import backtest

    _decide(backtest, **arguments)


@app.command()
def study(
    problem: ProblemName,
    procedures: Annotated[str, Option(help=f"Separated by commas: {_PROCEDURES}.")],
    out: Annotated[
        Path | None, Option(help="A folder for results. Use it again to resume or extend.")
    ] = None,
    reps: Annotated[int | None, Option(help="How many macro-replications.")] = None,
    only: Annotated[int | None, Option(help="Rerun just this one, and keep nothing.")] = None,
    stages: Stages = None,
    seed: Annotated[int, Option(help="Fixes the whole study.")] = 0,
    workers: Workers = None,
    engine: Engine = "ray",
    address: Address = None,
    lookahead: Annotated[int, Option(help=f"{_LOOKAHEAD}.")] = 0,
    accept_changes: Accept = False,
    start_timeout: StartTimeout = 60,
    quiet: Quiet = False,
) -> None:
    """Compare procedures over many independent macro-replications."""
    arguments = _supervised(locals())
    del arguments["only"], arguments["quiet"]
    from sba_ray.front.cli.terminal import show_study
    from sba_ray.front.study import study

    if only is not None:
        arguments |= {"reps": [only], "out": None}
    elif reps is None:
        raise ProblemError("say how many macro-replications to run, with --reps")
    with _prints_to_stderr():
        result = study(**arguments, progress=not quiet)
    show_study(result)
    if only is not None:
        for row in result.choices.itertuples():
            print(printable(f"{row.procedure} chose {row.best}"))
    elif out:
        print(f"\nTables and plots are in {printable(str(out))}")


@app.command()
def check(
    problem: ProblemName,
    observations: Annotated[
        int | None, Option(help="How many to take from each source, to test its family.")
    ] = None,
    worker: Annotated[
        bool, Option("--worker", help="Also run a replication on a Ray worker, and compare.")
    ] = False,
    address: Address = None,
) -> None:
    """Validate a problem, test its data, and try a few replications."""
    stopping.supervise()
    from sba_ray.front.check import check
    from sba_ray.front.cli.terminal import show_checkup

    with _prints_to_stderr():
        checkup = check(problem, observations=observations, worker=worker, address=address)
    show_checkup(checkup)
    for message in checkup.warnings:
        tell("warning", message)


@app.command()
def report(
    out: Folder,
    to: Annotated[Path | None, Option(help="The file to write. [default: DIR/report.html]")] = None,
    watch: Annotated[bool, Option("--watch", help="Keep it current until the run ends.")] = False,
) -> None:
    """Write one HTML page about what a folder holds, finished or not."""
    from sba_ray.front.report import report

    print(printable(str(report(out, to))), flush=True)
    if watch:
        report(out, to, watch=True)


@app.command()
def export(
    out: Folder,
    to: Annotated[Path, Option(help="An .xlsx file, a .csv file, or a folder for CSV files.")],
) -> None:
    """Write the result of a run, scenarios or a backtest for a spreadsheet."""
    from sba_ray.front.export import export

    print(printable(str(export(out, to))))


@app.command()
def replay(
    out: Folder,
    stage: Annotated[int, Option(help="As the error message gave it.")],
    replication: Annotated[int, Option(help="Likewise.")],
    problem: MovedProblem = None,
    pdb: Annotated[bool, Option("--pdb", help="Open the debugger where it fails.")] = False,
) -> None:
    """Run one replication again in this process, with its full traceback."""
    from sba_ray.front.run import replay

    try:
        print(replay(out, problem, stage=stage, replication=replication))
    except Exception as error:
        if pdb:
            import pdb as debugger

            debugger.post_mortem(error.__traceback__)
        raise


@contextmanager
def _prints_to_stderr() -> Iterator[None]:
    """Keeps standard output for results, whatever a simulator or its children print."""
    sys.stdout.flush()
    kept = os.dup(1)
    os.dup2(2, 1)
    try:
        with redirect_stdout(sys.stderr):
            yield
    finally:
        os.dup2(kept, 1)
        os.close(kept)


def main() -> None:
    show_other = warnings.showwarning

    def show_warning(message: Any, category: type[Warning], *where: Any) -> None:
        if issubclass(category, SbaWarning):
            tell("warning", message)
        else:
            show_other(message, category, *where)

    warnings.showwarning = show_warning  # type: ignore[assignment]
    sys.stdout.reconfigure(errors="backslashreplace")  # type: ignore[union-attr]
    stopping.catch_signals()
    try:
        app(prog_name="sba-ray")
    except (Exception, stopping.Signalled) as error:
        if stopping.received:  # native code may have turned the signal into another error
            tell("stopped", " ".join(getattr(error, "__notes__", ["interrupted"])))
            sys.exit(128 + stopping.received[0])
        if not isinstance(error, ProblemError | RunError):
            raise
        tell("error", error)
        sys.exit(2 if isinstance(error, ProblemError) else 1)
