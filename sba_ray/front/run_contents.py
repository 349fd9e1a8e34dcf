"""A run's data and activity, from one pass over its journal. None of the user's code is run."""

import ast
from collections import defaultdict
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from sba_ray.front import stored
from sba_ray.method.inputs.fitter import Fitter
from sba_ray.method.inputs.record import Record as Seen
from sba_ray.method.judge.diagnostics import Finding, diagnose
from sba_ray.model.arrays import Array
from sba_ray.model.bounds import exact
from sba_ray.model.designs import plain
from sba_ray.model.errors import ProblemError
from sba_ray.model.families import arrivals, continuous, discrete, empirical, series, shaped
from sba_ray.model.families.empirical import Resampled
from sba_ray.model.families.family import Family, Params
from sba_ray.model.result.result import Result
from sba_ray.model.result.summary import ForecastRow, InputRow
from sba_ray.model.source import as_observations
from sba_ray.store import journal, summaries
from sba_ray.store.records import Data, Observations, Outputs, Plan, Record, Start, Workers

_BINS = 256
_UNITS = (("days", 86400), ("hours", 3600), ("minutes", 60), ("seconds", 1), ("milliseconds", 1e-3))
_BUILT_IN = {
    name: kind
    for module in (arrivals, continuous, discrete, empirical, series, shaped)
    for name, kind in vars(module).items()
    if isinstance(kind, type) and issubclass(kind, Family)
}


class Activity:
    """Seconds of work in each interval of running time, which leaves out the run's pauses.

    A lane is an input's name, or None for simulation. A long run takes no more memory.
    """

    def __init__(self) -> None:
        self.elapsed = 0.0
        self.resumptions: list[float] = []
        self.workers, self.lookahead = 0, 0
        """The most that there were, and the most that was used."""
        self.uses: dict[str, float] = defaultdict(float)
        """Of the workers' seconds, on Ray."""
        self._width = 2.0**-16
        self._origin: float | None = None
        self._busy: dict[str | None, list[float]] = defaultdict(lambda: [0.0] * _BINS)

    def add(self, record: Record) -> None:
        if isinstance(record, Start):
            self._origin = None  # not its own time, which may be from another machine's clock
        elif isinstance(record, Workers):
            self.workers = max(self.workers, record.count)
            for use, seconds in record.seconds.items():
                self.uses[use] += seconds
        elif isinstance(record, Plan | Observations | Outputs):
            self.lookahead = max(self.lookahead, getattr(record, "lookahead", 0) or 0)
            seconds = 0.0 if isinstance(record, Plan) else record.seconds
            if self._origin is None:
                self._origin = record.time - seconds - self.elapsed
                self.resumptions += [self.elapsed] if self.elapsed else []
            if seconds:
                start = max(record.time - self._origin - seconds, 0.0)
                lane = record.input if isinstance(record, Observations) else None
                self._book(lane, start, start + seconds)

    def _book(self, lane: str | None, start: float, end: float) -> None:
        self.elapsed = max(self.elapsed, end)
        while end >= self._width * _BINS:
            self._width *= 2
            for bins in self._busy.values():
                bins[:] = [*np.add(bins[::2], bins[1::2]).tolist(), *[0.0] * (_BINS // 2)]
        bins, width = self._busy[lane], self._width
        for at in range(int(start / width), int(end / width) + 1):
            bins[at] += min(end, (at + 1) * width) - max(start, at * width)

    @property
    def edges(self) -> Array:
        return self._width * np.arange(int(self.elapsed / self._width) + 2)

    @property
    def lanes(self) -> dict[str | None, Array]:
        """The seconds of work between each two `edges`, summed over workers."""
        return {lane: np.array(bins[: len(self.edges) - 1]) for lane, bins in self._busy.items()}


def unit_for(seconds: float) -> tuple[str, float]:
    """The unit in which so long a time reads best, and its length in seconds."""
    return next((unit for unit in _UNITS if seconds >= 2 * unit[1]), _UNITS[-1])


def duration(seconds: float) -> str:
    name, length = unit_for(seconds)
    return f"{seconds / length:,.{1 if seconds < 10 * length else 0}f} {name}"


@dataclass(frozen=True)
class Observed:
    """One input's observations, and the fit to them."""

    name: str
    family_name: str
    family: Family | None
    """None if it is the user's own, or there are too few observations to fit it."""
    params: Params
    count: int
    values: Array
    """In order of arrival: all of them or, if they are very many, evenly spaced stretches."""
    findings: list[Finding] | None
    """None if it has not been checked."""
    published: int = 0
    """The observations behind a summary, which `count` leaves out."""
    drawn: str = ""
    """How, and why, if its data has changed that."""
    forecast: ForecastRow | None = None


@dataclass(frozen=True)
class RunContents:
    result: Result | None
    """None until the initial replications are done."""
    stages: int
    """How many were last asked for."""
    inputs: dict[str, Observed]
    activity: Activity


def read(out: str | Path) -> RunContents:
    if not isinstance(out, str | Path):
        raise ProblemError(f"this plot needs the run's folder, not a {type(out).__name__}")
    folder = Path(out)
    header = journal.header(folder, "run")
    result = stored.load(folder) if (folder / summaries.SUMMARY).exists() else None
    with journal.intact(folder):
        families, stages = header.fingerprint.families, header.stages
        samples, activity = {name: Seen() for name in families}, Activity()
        for record in journal.records(folder, Record):
            activity.add(record)
            if isinstance(record, Data):
                samples[record.input].extend(record.array)
            elif isinstance(record, Start):
                stages = record.stages
        fits = {row["input"]: row for row in result.summary["inputs"]} if result else {}
        inputs = {it: _observed(it, families[it], fits.get(it), samples[it]) for it in families}
    return RunContents(result, stages, inputs, activity)


def _observed(name: str, text: str, row: InputRow | None, seen: Seen) -> Observed:
    values, family, params = seen.course().values, built_in(text), row["params"] if row else {}
    ours = _fit(family, values) if family else {}
    # A family of the user's own may have the name of one of ours.
    if not ours or (params and params.keys() != ours.keys() and not isinstance(family, Resampled)):
        family, ours = None, {}
    findings, published = None, row.get("published", 0) if row else 0
    if row and "findings" in row:
        findings = [Finding(**finding) for finding in row["findings"]]
    elif family:
        findings = diagnose(family, values)
    kind = text.partition("(")[0]
    known = seen.count, values, findings, published, row.get("drawn", "") if row else ""
    return Observed(
        name, kind, family, params or ours, *known, row.get("forecast") if row else None
    )


def _fit(family: Family, values: Array) -> Params:
    """Empty unless there are enough values, and the family takes them."""
    try:
        values = as_observations(values, family, "")
    except ProblemError:
        return {}
    return plain(Fitter({"": family}, [values]).inputs.params(0)) if len(exact(values)) > 1 else {}


def built_in(text: str) -> Family | None:
    """The built-in family whose repr is `text`, which is parsed and never evaluated."""
    try:
        match ast.parse(text, mode="eval").body:
            case ast.Call(ast.Name(name), [], keywords) if name in _BUILT_IN:
                return _BUILT_IN[name](**{str(k.arg): _literal(k.value) for k in keywords})
    except (SyntaxError, TypeError, ValueError, RecursionError):
        pass
    return None


def _literal(node: ast.expr) -> Any:
    match node:
        case ast.Tuple(items):
            return tuple(map(_literal, items))
        case ast.Call(ast.Attribute(ast.Name("np")), [value]):  # as in np.int64(3)
            return ast.literal_eval(value)
    return ast.literal_eval(node)
