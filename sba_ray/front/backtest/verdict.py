"""What a backtest shows, in words."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from sba_ray.model.arrays import Array
from sba_ray.model.question import UNNAMED
from sba_ray.model.result.summary import LimitRow, OutputRow
from sba_ray.model.result.wording import bound, figure, interval, roughly, rounded

_CHANCE = 0.05
"""Of a false alarm, about the ranges or about the model, over all outputs."""
_MATERIAL = 0.05
"""No model is exact. It fails if it is off by this share, and by more than its noise."""
_SHUFFLES = 10_000


class Finding(NamedTuple):
    text: str
    alarming: bool = False


def of(
    table: pd.DataFrame,
    periods: pd.DataFrame,
    outputs: Mapping[str, OutputRow],
    sources: Mapping[str, Sequence[str]],
) -> list[Finding]:
    """The gains, the limits and the ranges."""
    if not len(table):
        return []
    lengths, found = periods["end"] - periods["origin"], []
    ends = np.minimum(periods["end"], periods["origin"].shift(-1).fillna(periods["end"]))
    apart = float((ends - periods["origin"]).sum() / lengths.sum())
    """The share of the periods that counts as evidence."""
    by_output = {name: rows.reset_index() for name, rows in table.groupby("output")}
    tails = {name: made_of[0] for name, made_of in sources.items() if len(made_of) == 1}
    for name, row in outputs.items():
        if row["goal"]:
            found.append(_gain(outputs[tails.get(name, name)], row, by_output, apart))
    for name, row in outputs.items():
        for limit in row["limits"]:
            found += _limit(row, limit, by_output, sources.get(name, ()))
    found += _ranges(outputs, by_output, apart)
    if lacking := int(by_output[next(iter(outputs))]["best"].isna().sum()):
        said = f"At {lacking} of {len(periods)} origins no design seemed to keep the limits"
        found.append(Finding(f"{said}, so there is no choice to try.", True))
    if apart < 1:
        said = f"The periods overlap, and count as about {max(apart * len(periods), 1):.2g}"
        found.append(Finding(f"{said} separate ones."))
    return found


def _name(row: OutputRow) -> str:
    return "the output" if row["output"] == UNNAMED else row["output"]


def _amount(row: OutputRow, value: float) -> str:
    return f"{figure(value, 4)} {row.get('unit', '')}".rstrip()


def _gain(
    row: OutputRow, goal: OutputRow, by_output: Mapping[str, pd.DataFrame], apart: float
) -> Finding:
    rows, name = by_output[row["output"]], _name(row)
    rows = rows.dropna(subset=[it for it in ("real", "baseline_real") if it in rows])
    aside = f" {goal['output']} itself takes many periods to show." * (row is not goal)
    if not len(rows):
        return Finding(f"No period has the real outcomes that would show a gain in {name}.", True)
    over = f"over {len(rows)} period{'s' * (len(rows) > 1)}"
    if "baseline_real" not in rows:
        said = f"With the choices, {name} would have averaged {_amount(row, rows['real'].mean())}"
        return Finding(f"{said} {over}. Give the problem a baseline to see the gain.{aside}")
    changes, base = rows["real"] - rows["baseline_real"], rows["baseline_real"].mean()
    gains = changes * (-1 if goal["goal"] == "min" else 1)
    if not gains.any():
        return Finding(f"In {name}, the choices would have done just as the baseline did, {over}.")
    mean, size = gains.mean(), apart * len(rows)
    reach = special.stdtrit(size - 1, 0.975) * gains.std() / size**0.5 if size >= 2 else abs(mean)
    ends = abs(mean) - reach, abs(mean) + reach
    share = f" ({roughly(100 * abs(mean / base))}%)" if abs(mean) < 10 * abs(base) else ""
    gain = f"{rounded(abs(mean), *ends)} {row.get('unit', '')}".rstrip()
    said = (
        f"With the choices, {name} would have been {gain}{share} "
        f"{'lower' if changes.mean() < 0 else 'higher'} than with the baseline, on average {over}: "
        f"better in {(gains > 0).sum()}, and worse in {(gains < 0).sum()}. "
    )
    if size < 2:
        return Finding(f"{said}That is too little to rule out chance.{aside}")
    sure = "more than chance explains" if abs(mean) > reach else "within what chance explains"
    kind = "gain" if mean >= 0 else "loss"
    return Finding(f"{said}That {kind} is {sure}{interval(*ends)}.{aside}")


def _limit(
    row: OutputRow, limit: LimitRow, by_output: Mapping[str, pd.DataFrame], sources: Sequence[str]
) -> list[Finding]:
    """A limit is on the mean over many periods, which single ones may well pass."""
    sign, tail = 1 if limit["kind"] == "at most" else -1, len(sources) == 1
    rows, found = by_output[sources[0] if tail else row["output"]], []
    for column, who in {"real": "The choices", "baseline_real": "The baseline"}.items():
        if column not in rows or not len(values := rows[column].dropna()):
            continue
        count = f"{(sign * (values - limit['limit']) <= 0).sum()} of {len(values)} periods"
        if tail:
            said = f"With {who.lower()}, {sources[0]} was {bound(limit)} in {count}"
            found.append(Finding(f"{said}. The limit is on {row.get('measure')}."))
            continue
        parts = [by_output[it][column][values.index].sum() for it in sources]
        mean = parts[0] / parts[1] if parts else values.mean()
        broken = sign * (mean - limit["limit"]) > limit["tolerance"]
        said = (
            f"{who} would have {'broken' if broken else 'kept'} the limit on {_name(row)}, "
            f"{bound(limit)} on average. It averaged {_amount(row, mean)}, and was "
            f"{bound(limit)} in {count}."
        )
        found.append(Finding(said, bool(broken) and column == "real"))
    return found


def held(rows: pd.DataFrame) -> pd.Series:
    """Whether each real outcome that has a range is in it, but for rounding."""
    rows = rows.dropna(subset=["real", "outcome_low", "outcome_high"])
    nearest = rows["real"].clip(rows["outcome_low"], rows["outcome_high"])
    return (rows["real"] - nearest).abs() <= 1e-9 * rows["real"].abs()


def _ranges(
    outputs: Mapping[str, OutputRow], by_output: Mapping[str, pd.DataFrame], apart: float
) -> list[Finding]:
    """An output that the design fixes, such as a wage bill, is no test."""
    tested = {name: held(by_output[name]) for name in outputs}
    fixed = {
        name: (it["outcome_low"] == it["outcome_high"]).all() for name, it in by_output.items()
    }
    tested = {name: it for name, it in tested.items() if len(it) and not (fixed[name] and it.all())}
    found, sound = [], []
    for name, inside in tested.items():
        hits, count, rows = int(inside.sum()), len(inside), by_output[name].loc[inside.index]
        # The chance of so few or fewer, by the binomial law.
        if hits == count or (
            special.betainc(apart * (count - hits), apart * hits + 1, 0.1) >= _CHANCE / len(tested)
        ):
            sound.append(f"{_name(outputs[name])} in {hits} of {count} periods")
            continue
        above = int((~inside & (rows["real"] > rows["outcome_high"])).sum())
        said = (
            f"The ranges held too seldom: {_name(outputs[name])} was within its 90% range in only "
            f"{hits} of {count} periods, above it in {above} and below it in "
            f"{count - hits - above}. That is more than chance explains, so do not rely on the "
            "ranges or on the confidence: the inputs are not drawn as they really came."
        )
        found.append(Finding(said, True))
    said = f"The 90% ranges held for {', and for '.join(sound)}, which chance allows."
    return found + [Finding(said)] * bool(sound)


def reproduced(
    row: OutputRow, rows: list[list[float]], simulated: list[list[float]], tests: int
) -> tuple[Array, Finding]:
    """Each period's observed value, and whether the baseline's replications are like them.

    An output is the total of a period's rows or their average, whichever the model is nearer to.
    """
    name, means = _name(row), np.array([np.mean(it) for it in simulated])
    totals = np.array([sum(it) if it else np.nan for it in rows])
    ways = {"total": totals, "average": totals / list(map(len, rows))}
    known = ~np.isnan(ways["total"] + means)
    scale = np.abs(means[known]).sum()
    way = min(ways, key=lambda it: abs(np.log(np.abs(ways[it][known]).sum() / scale)))
    values, count = ways[way], int(known.sum())
    if not count:
        return values, Finding(f"No period has both an observed and a simulated value of {name}.")
    errors, size = (means - values)[known], np.abs(values[known]).mean()
    off, bias = np.abs(errors).mean(), errors.mean()
    said = f"off by {_amount(row, off)}{f' ({off / size:.1%})' * bool(size)} on average"
    said += f", too {'high' if bias > 0 else 'low'}," * bool(abs(bias) > 0.7 * off)
    said = f"on what really came, the baseline is {said} over {count} period{'s' * (count > 1)}"
    how = f" Each period's observed value is the {way} of its rows." * (max(map(len, rows)) > 1)
    samples = [np.array([values[at], *simulated[at]]) for at in np.flatnonzero(known)]
    level, noisy = _CHANCE / tests, any(len(it) > 2 for it in samples)
    if off <= _MATERIAL * size:
        return values, Finding(f"The model reproduces observed {name}: {said}.{how}")
    if not noisy or _chance(samples) <= level:
        why = ", which is more than the simulator's own noise explains" * noisy
        said = (
            f"The model fails to reproduce observed {name}: {said}{why}. Do not rely on its gains"
        )
        return values, Finding(f"{said} until that is explained.{how}", True)
    if 2 / np.prod([float(len(it)) for it in samples]) > level:
        return values, Finding(f"There is too little to test the model on {name}: {said}.{how}")
    said = f"The model agrees with observed {name} within the simulator's own noise: {said}."
    return values, Finding(said + how)


def _chance(samples: list[Array]) -> float:
    """Of so large a bias or scatter, if each sample's first value is just like the rest."""
    rng, totals = np.random.default_rng(0), np.zeros((2, _SHUFFLES))
    for sample in samples:
        scores = (sample - sample.mean()) / (sample.std() or 1)
        picked = scores[np.append(0, rng.integers(len(sample), size=_SHUFFLES - 1))]
        totals += picked, picked**2
    return 2 * float((abs(totals) >= abs(totals[:, :1]) - 1e-9).mean(axis=1).min())
