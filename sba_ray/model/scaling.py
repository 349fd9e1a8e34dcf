"""Multiplies what a simulator is given of an input. The data and its fit stay as they are."""

from collections.abc import Callable, Mapping
from functools import lru_cache, partial
from typing import Any

import numpy as np

from sba_ray.model import checks
from sba_ray.model.arrays import Array
from sba_ray.model.errors import ProblemError
from sba_ray.model.families.arrivals import Arrivals
from sba_ray.model.families.discrete import Bernoulli, Categorical
from sba_ray.model.families.family import Family, Params, Size
from sba_ray.model.jobs import Setting
from sba_ray.model.simulation import Simulation


def check(name: str, factor: Any, families: Mapping[str, Family]) -> None:
    if name not in families:
        raise ProblemError(f"there is no input {name!r}; {checks.suggestion(name, families)}")
    checks.number(f"the factor on {name!r}", factor, positive=True)
    if isinstance(family := families[name], Categorical) or not family.numeric:
        raise ProblemError(f"input {name!r} is {family!r}, whose values have no size to scale")


def applied(simulation: Simulation, setting: Setting) -> Callable[[Any, Any], Any]:
    """The simulator, as the setting's `scales` call for it."""
    return partial(_call, simulation, setting) if setting.scales else simulation.simulate


def _call(simulation: Simulation, setting: Setting, design: Any, rep: Any) -> Any:
    # On the handle itself, so that ordinary draws pay nothing for this.
    rep.draw = _Scaled(simulation, setting, rep).draw
    try:
        return simulation.simulate(design, rep)
    finally:
        del rep.draw


class _Scaled:
    """One call's `rep.draw`."""

    def __init__(self, simulation: Simulation, setting: Setting, rep: Any) -> None:
        self._families, self._scales = simulation.families, setting.scales or {}
        self._rep, self._draw = rep, rep.draw
        place = [*setting.key, setting.stage, abs(setting.probe), rep._stream]
        self._rngs = {
            name: np.random.default_rng([*place, rep._draws[name].index]) for name in self._scales
        }

    def draw(self, name: str, size: Size = None) -> Any:
        drawn = self._draw(name, size)
        if (factor := self._scales.get(name, 1)) == 1:
            return drawn
        if isinstance(family := self._families[name], Bernoulli):  # its chance is what grows
            chance = self._rep.params.unscaled(name)["p"]
            flips = self._rngs[name].random(np.shape(drawn))
            more = flips * (1 - chance) < (factor - 1) * chance
            found = np.where(drawn, flips < factor, more).astype(np.asarray(drawn).dtype)
            return found if found.ndim else found.item()
        return _each(
            drawn, partial(self._traffic if isinstance(family, Arrivals) else self._values, name)
        )

    def _values(self, name: str, drawn: Any) -> Any:
        """Whole numbers stay whole. Rounding them at random keeps their mean."""
        if (values := np.asarray(drawn)).dtype.kind not in "iuf":
            raise ProblemError(f"input {name!r} has values that are not numbers to scale")
        found = values * self._scales[name]
        if values.dtype.kind != "f":
            found = np.floor(found + self._rngs[name].random(values.shape)).astype(np.int64)
        return found if found.ndim else float(found) if values.dtype.kind == "f" else int(found)

    def _traffic(self, name: str, times: Array) -> Array:
        """Parties stay away at random, or more come, in proportion to the period's own traffic."""
        factor, rng, family = self._scales[name], self._rngs[name], self._families[name]
        assert isinstance(family, Arrivals)
        if factor < 1:
            moments, sizes = np.unique(times, return_counts=True)
            return np.repeat(moments, sizes * (rng.random(len(moments)) < factor))
        periods = self._rep._draws[name].periods()
        pick, count = int(rng.integers(len(periods))), int((factor - 1) * len(times) + rng.random())
        return np.sort(np.append(times, family.resized(periods, pick, count, rng)))


def _each(drawn: Any, scale: Callable[[Any], Any]) -> Any:
    """Observations that differ in shape come in nested lists."""
    return [_each(it, scale) for it in drawn] if isinstance(drawn, list) else scale(drawn)


def scaled_params(name: str, family: Family, params: Params, factor: float) -> Params:
    """What `rep.params` shows of an input that is scaled."""
    try:
        return dict(_params(family, tuple(params.items()), factor))
    except (ValueError, TypeError) as error:
        why = error if isinstance(error, ValueError) else "whose parameters it does not know"
        raise ProblemError(
            f"rep.params cannot scale input {name!r} by {factor:g}. It is {family!r}, {why}"
        ) from None


@lru_cache(maxsize=256)
def _params(family: Family, params: tuple[tuple[str, Any], ...], factor: float) -> Params:
    """Those of the member whose mean and deviation are so many times as large."""
    if isinstance(family, Bernoulli):
        return {"p": min(factor * dict(params)["p"], 1.0)}
    if (law := family.law(dict(params))) is None:
        raise TypeError
    family = family.about(mean := factor * float(law.mean()))
    return family.params(family.matching(mean, factor * float(law.std())))
