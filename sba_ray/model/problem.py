"""A selection problem: designs, a simulator, inputs and budgets."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from itertools import islice
from pathlib import Path
from typing import Any, Literal

import numpy as np

from sba_ray.model import checks, limits, scaling
from sba_ray.model import purse as money
from sba_ray.model.arrays import Array
from sba_ray.model.calendar import moment
from sba_ray.model.candidates import Candidates, candidates
from sba_ray.model.designs import labels, text
from sba_ray.model.errors import ProblemError
from sba_ray.model.families.arrivals import Arrivals
from sba_ray.model.families.family import Family
from sba_ray.model.home import problem_file, problem_folder, problem_imports
from sba_ray.model.input import PURSE, Budget, Input, amount, check_budget, check_patience
from sba_ray.model.measures import Measure, require_sources
from sba_ray.model.published import Published
from sba_ray.model.question import UNNAMED, Constraint, Question
from sba_ray.model.simulation import Simulation
from sba_ray.model.source import Source
from sba_ray.model.space import Design, Space

_THRIFTY_PILOT = 4
"""With `worth`, since the run then weighs whether more is needed."""
_WIDEST_PILOT, _SMALL_PILOT = 24, 100
"""A design's pilot has a pair of worlds for each input, within so many for it and for all."""


class _Usual(int):
    """A number that the user has left at its default."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Problem:
    """Several designs, a simulator to compare them with, and what may be spent on doing so.

    Examples:
        >>> problem = sba.Problem(
        ...     designs=range(4, 13),
        ...     simulate=lambda stock, rep: abs(stock - rep.draw("demand")),
        ...     goal="min",
        ...     inputs={"demand": sba.Input(sba.Poisson(), history=[7, 9, 6, 8])},
        ...     simulation_budget=30,
        ... )
        >>> problem.labels[:2]
        ('4', '5')
    """

    designs: Candidates | Any
    """Any values, or a `Space` to search. Of a DataFrame, each row is one, as a dict."""
    simulate: Callable[[Any, Any], Any]
    """`simulate(design, rep)` returns the output of one replication, or a dict of several."""
    goal: Literal["min", "max"] | Mapping[str, Literal["min", "max"]]
    """Of the mean output, or of those that it names. Two or more ask for the Pareto set."""
    constraints: Mapping[str, Constraint | Sequence[Constraint]] = field(default_factory=dict)
    """Limits on named outputs' means, or measures. A design that keeps to them all is feasible."""
    measures: Mapping[str, Measure] = field(default_factory=dict)
    """Quantiles, tail means and ratios of outputs. Each name stands wherever an output's can."""
    select: int = 1
    """How many of the best feasible designs to choose."""
    names: Sequence[str] | Callable[[Any], str] | None = None
    """What to call the designs: a list, or a function of a design."""
    baseline: Any = None
    """Today's design, which is one of `designs`. The result gives the gain over it."""
    title: str | None = None
    units: Mapping[str, str] | str = field(default_factory=dict)
    """Of each output, measure or factor, for the verdict and report. A text alone is the goal's."""
    inputs: Mapping[str, Input] = field(default_factory=dict)
    begins: Any = None
    """The date from which a `Series` or dated `Arrivals` is drawn, such as "2026-03-02"."""
    budgets: Mapping[str, Budget] = field(default_factory=dict)
    """What each group of collected inputs may spend per stage (Uⱼ)."""
    simulation_budget: Budget | None = None
    """Per stage (M). With a purse it may be left out, and is the most that a stage takes."""
    purse: float | None = None
    """All that may be spent, on simulation and on the inputs whose budget is "purse" together."""
    worth: float | None = None
    """Of one unit of the goal, in the money of the costs. A run ends once nothing is worth that."""
    simulation_cost: float | Sequence[float] | Literal["seconds"] = 1.0
    """Of one replication (dᵢ): a number, one per design, or "seconds" to measure it."""
    initial_observations: int = _Usual(10)
    initial_replications: int = _Usual(10)
    """Of each design. Left as it is, it shrinks where designs are many and the budget is small.
    In a space it is the fewest that a design gets in a stage, and 2 if left as it is."""
    indifference: float | Mapping[str, float] = 0.0
    """A design within this much of the best counts as a correct choice. Or one for each goal."""
    stages: int = _Usual(100)
    """How many stages a run takes unless it is told otherwise (T). A purse takes up to 30."""
    scales: Mapping[str, float] = field(default_factory=dict)
    """The factor on each input that has been `scaled`."""

    best: Any = None
    """The known answer, for studies: a design, or the list of those to select."""
    true_means: Sequence[float] | Mapping[str, Sequence[float]] | Callable[[Any], Any] | None = None
    """The known mean of each design, for studies; of named outputs, a list for each. For a space it
    is a function of a design, which returns a number or a dict as the simulator does."""

    vectorized: bool = False
    """If true, one call of `simulate` runs `rep.count` replications."""
    deterministic: bool = False
    """Says that replications are meant never to differ, so that this is no cause for doubt."""
    call_size: int = 256
    """The most replications in one vectorised call. A call is never split between workers."""
    setup: Callable[[], Any] | None = None
    """Runs once per worker. What it returns is `rep.context`."""
    files: Sequence[str | Path] = ()
    """Files and folders that the simulator needs on every node, found in `rep.folder`."""
    resources: Mapping[str, float] = field(default_factory=dict)
    """What each worker holds, in Ray's names: "CPU" (1 by default), "GPU" or your own."""
    timeout: float | None = None
    """Seconds after which one call of the simulator counts as failed."""
    retries: int = 2
    on_failure: Literal["stop", "infeasible"] = "stop"
    """In a space, a design that still fails after its retries can count as infeasible."""

    file: Path | None = field(default_factory=problem_file, repr=False)
    folder: Path = field(default_factory=problem_folder, repr=False)
    imports: AbstractContextManager[None] = field(default_factory=problem_imports, repr=False)

    def __post_init__(self) -> None:
        self._check_designs()
        self._check_simulator()
        self._check_inputs()
        self._check_truth()
        checks.whole("initial_observations", self.initial_observations, 2, limits.OBSERVATIONS)
        checks.whole("initial_replications", self.initial_replications, 2)
        checks.whole("stages", self.stages)
        self._check_money()
        self._check_sizes()

    def _check_money(self) -> None:
        if type(self.stages) is _Usual:
            object.__setattr__(self, "stages", _Usual(money.STAGES if self.purse else 100))
        if self.worth is not None:
            checks.number("worth", self.worth, positive=True)
            if self.question.pareto:
                raise ProblemError(
                    "worth needs a single goal, one unit of which it is the worth of"
                )
        if self.timed and (self.purse or self.worth):
            raise ProblemError('with purse or worth, simulation_cost is in money, not "seconds"')
        if self.purse:
            pilot = self.pilot(self.stages) * self.costs.sum() + self.set_aside
            money.check_start([*self.inputs.values()], self.first_observations, pilot, self.purse)

    def _check_sizes(self) -> None:
        checks.within("the number of inputs", len(self.inputs), limits.INPUTS)
        pilot = self.pilot(self.stages) * len(self.designs)
        checks.within("initial_replications, times the designs,", pilot, limits.REPLICATIONS)
        self.check_budgets(None)

    def check_budgets(self, stage: int | None) -> None:
        """Refuse budgets that buy too much in this stage. None leaves out those that vary."""

        def check(name: str, budget: Any, cost: float, unit: str, limit: int) -> None:
            if not (isinstance(budget, str | None) or (stage is None and callable(budget))):
                bought = amount(name, budget, stage or 1) / cost
                checks.within(f"what {name} buys in a stage, in {unit},", bought, limit)

        # A replication whose cost is measured is taken to last up to a day.
        dearest = 86_400 if self.timed else self.costs.max()
        unit = "replications at simulation_cost"
        check("simulation_budget", self.simulation_budget, dearest, unit, limits.REPLICATIONS)
        for name, input in self.inputs.items():
            check(f"inputs[{name!r}].batch", input.batch, 1, "observations", limits.OBSERVATIONS)
        for name, budget in self.budgets.items():
            dearest = max(input.cost for input in self.inputs.values() if input.budget == name)
            unit = "observations at their cost"
            check(f"budgets[{name!r}]", budget, dearest, unit, limits.OBSERVATIONS)

    def _check_designs(self) -> None:
        object.__setattr__(self, "designs", candidates(self.designs))
        uses = self._uses()
        for use, message in self.designs.refused.items():
            if uses.get(use):
                raise ProblemError(message)
        if self.baseline is not None:
            object.__setattr__(self, "baseline", self.designs.member(self.baseline, "baseline"))
        if not (self.names is None or callable(self.names)):
            self._per_design("names", "text")
        if self.question.select > (count := len(self.designs)):
            raise ProblemError(f"select is {self.select}, but there are only {count:,} designs")
        if self.names is not None:
            _ = self.labels  # which tries them
        if not self.question.named:
            require_sources(self.question.measures, [UNNAMED])
        if not isinstance(self.title, str | None):
            raise ProblemError(f"title must be text, not {self.title!r:.60}")
        if isinstance(self.units, str):
            object.__setattr__(self, "units", {self.question.outputs[0]: self.units})
        if not all(isinstance(unit, str) for unit in self._named("units").values()):
            raise ProblemError(
                f'units must be like {{"cost": "EUR a week"}}, not {self.units!r:.60}'
            )

    def _uses(self) -> dict[str, bool]:
        """Which are given, of the things that only a list or only a space can take."""
        return {
            "several goals": isinstance(self.goal, Mapping) and len(self.goal) > 1,
            "select": self.select != 1,
            "list of simulation_cost": _is_list(self.simulation_cost),
            "list of names": not (self.names is None or callable(self.names)),
            "list of true_means": not (self.true_means is None or callable(self.true_means)),
            "function for true_means": callable(self.true_means),
            "list for best": _is_list(self.best),
            "on_failure": self.tolerant,
        }

    def _check_simulator(self) -> None:
        if self.on_failure not in ("stop", "infeasible"):
            raise ProblemError(
                f'on_failure must be "stop" or "infeasible": {self.on_failure!r:.60}'
            )
        if not callable(self.simulate):
            raise ProblemError(f"simulate must be a function (design, rep), not {self.simulate!r}")
        if not (self.setup is None or callable(self.setup)):
            raise ProblemError(f"setup must be a function of no arguments, not {self.setup!r}")
        if self.purse is not None:
            checks.number("purse", self.purse, positive=True)
        elif self.simulation_budget is None:
            raise ProblemError("a problem needs a simulation_budget for each stage, or a purse")
        if self.simulation_budget is not None:
            check_budget("simulation_budget", self.simulation_budget, positive=True)
        if not self.timed:
            each = _is_list(self.simulation_cost)
            costs = self._per_design("simulation_cost") if each else [self.simulation_cost]
            for cost in costs:
                checks.number("simulation_cost", cost, positive=True)
        checks.whole("call_size", self.call_size, 1)
        check_patience("", self.timeout, self.retries)
        for name, needed in self._named("resources").items():
            if checks.number(f"resources[{name!r}]", needed) > 1 and name == "GPU" and needed % 1:
                raise ProblemError(
                    f"resources['GPU'] must be a part of one GPU or a whole number, not {needed}"
                )
        if isinstance(self.files, str | Path):
            object.__setattr__(self, "files", (self.files,))

    def _check_inputs(self) -> None:
        for name, budget in self._named("budgets").items():
            check_budget(f"budgets[{name!r}]", budget)
        for name, input in self._named("inputs").items():
            if not isinstance(input, Input):
                raise ProblemError(f"inputs[{name!r}] must be an Input, not {input!r:.60}")
            input.check(name, [*self.budgets, *[PURSE] * bool(self.purse)])
        if self.purse and PURSE in self.budgets:
            raise ProblemError('with a purse, no other budget can be named "purse"')
        for name, factor in self._named("scales").items():
            scaling.check(name, factor, self.families)
        if self.begins is not None:
            object.__setattr__(self, "begins", moment("begins", self.begins))
            if not any(map(self.forecasts, self.inputs)):
                raise ProblemError(
                    "begins needs an input that follows the calendar: Series(), or Arrivals from "
                    "a dated log and not as_given"
                )
        used = {input.budget for input in self.inputs.values()}
        if unused := [name for name in self.budgets if name not in used]:
            raise ProblemError(f"budgets[{unused[0]!r}] is used by no input")

    def _check_truth(self) -> None:
        chosen = [self.designs.member(design, "best") for design in self.answer or ()]
        if isinstance(self.best, Mapping):  # which a space puts in its own order and types
            object.__setattr__(self, "best", chosen[0])
        if self.true_means is None or callable(self.true_means):
            return
        question, given = self.question, self.true_means
        if isinstance(given, Mapping) or hasattr(given, "columns") or len(question.outputs) > 1:
            known = given.keys() if hasattr(given, "keys") else ()
            if lacking := [name for name in question.outputs if name not in known]:
                raise ProblemError(f"true_means must be a dict, with a list for {lacking[0]!r}")
            named: Any = given
            means: Any = {
                name: self._listed(f"true_means[{name!r}]", named[name]) for name in known
            }
            object.__setattr__(self, "true_means", means)
        else:
            means = {"": self._per_design("true_means")}
        for each in map(np.asarray, means.values()):
            if each.dtype.kind not in "iuf" or not np.isfinite(each).all():
                raise ProblemError("true_means must all be finite numbers")

    def _per_design(self, name: str, kind: str = "number") -> tuple[Any, ...]:
        object.__setattr__(self, name, self._listed(name, getattr(self, name), kind))
        return getattr(self, name)

    def _listed(self, name: str, given: Any, kind: str = "number") -> tuple[Any, ...]:
        values = tuple(islice(given, len(self.designs) + 1)) if _is_list(given) else ()
        if len(values) != len(self.designs):
            raise ProblemError(
                f"{name} must list one {kind} for each of the {len(self.designs)} designs, "
                f"not {given!r:.60}"
            )
        return values

    def _named(self, name: str) -> Mapping[str, Any]:
        mapping = getattr(self, name)
        if not isinstance(mapping, Mapping) or not all(isinstance(key, str) for key in mapping):
            raise ProblemError(f"{name} must be a dict with names as keys, not {mapping!r:.60}")
        object.__setattr__(self, name, {text(key): value for key, value in mapping.items()})
        return getattr(self, name)

    @cached_property
    def sign(self) -> float:
        """Multiplies the output, or the first goal, to make larger better."""
        return self.question.sign(self.question.outputs[0])

    @cached_property
    def question(self) -> Question:
        measures = {} if self.measures is None else self.measures
        return Question.of(self.goal, self.constraints, self.select, self.indifference, measures)

    @cached_property
    def baseline_index(self) -> int | None:
        """None if there is no baseline, or if a search has no outputs of it yet."""
        return None if self.baseline is None else self.designs.place(self.baseline)

    @property
    def required(self) -> tuple[str, ...]:
        """The outputs that the simulator must name; none if it returns a number."""
        return self.question.sources if self.question.named else ()

    @property
    def answer(self) -> list[Any] | None:
        """`best` as a list of designs."""
        if self.best is None:
            return None
        alone = self.designs.place(self.best) is not None
        several = isinstance(self.best, list | tuple | set | range) and not self.question.simple
        return list(self.best) if several and not alone else [self.best]

    @property
    def space(self) -> Space | None:
        """If it was given one. `designs` then has those with outputs, or at first any one."""
        return self.designs.space

    def knowing(self, designs: Iterable[Design]) -> "Problem":
        """A search's problem, with these as its designs."""
        return replace(self, designs=self.designs.holding(designs))

    @property
    def starts(self) -> list[Design]:
        """The designs of a space that are tried first."""
        return [*self.designs.start, *filter(None, [self.baseline])]

    @property
    def tolerant(self) -> bool:
        """Whether a failure rules out a design, and does not stop the run."""
        return self.on_failure == "infeasible"

    def first(self, count: int) -> "Problem":
        """The problem as it was when it had only its first designs."""
        if (designs := self.designs.first(count)) is self.designs:
            return self
        listed = {name: getattr(self, name) for name in ("names", "simulation_cost")}
        cut: Any = {name: it[:count] for name, it in listed.items() if isinstance(it, tuple)}
        cut |= {"baseline": None} if (self.baseline_index or 0) >= count else {}
        return replace(self, designs=designs, **cut, best=None, true_means=None)

    def pilot(self, stages: int) -> int:
        """Each design's initial replications, in a run of so many stages."""
        if type(asked := self.initial_replications) is not _Usual:
            return asked
        wide = min(4 + 2 * len(self.inputs), _WIDEST_PILOT, _SMALL_PILOT // len(self.designs))
        usual = _THRIFTY_PILOT if self.worth else max(asked, wide)
        return int(min(usual, max(self.affordable(stages) / 4, 2)))

    @property
    def first_observations(self) -> list[int]:
        """How many each input is asked for before the pilot."""
        asked, inputs = self.initial_observations, [*self.inputs.values()]
        return money.first_observations(inputs, self.purse or 0, asked, type(asked) is _Usual)

    @property
    def set_aside(self) -> float:
        """Of the purse, for the replications that are run twice to see that they repeat."""
        call = self.pilot(self.stages) if self.vectorized else 1
        return 2 * call * self.costs.item(0) + (self.purse or 0) / limits.REPEATED

    @property
    def per_stage(self) -> Budget:
        """The `simulation_budget`, or else what a purse begins with."""
        first = min((self.purse or 0) / max(self.stages, 1), money.FIRST_STEP * self.costs.item(0))
        return self.simulation_budget or first

    def scaled(self, **factors: float) -> "Problem":
        """The same problem with these inputs' values multiplied or, of `Arrivals`, their traffic.

        Examples:
            >>> demand = sba.Input(sba.Poisson(), history=[7, 9, 6, 8])
            >>> problem = sba.Problem(
            ...     designs=[8], simulate=print, goal="min", inputs={"demand": demand}, purse=99
            ... )
            >>> problem.scaled(demand=1.5).scaled(demand=2).scales
            {'demand': 3.0}
        """
        for name, factor in factors.items():
            scaling.check(name, factor, self.families)
        scales = {name: it * self.scales.get(name, 1) for name, it in factors.items()}
        return replace(self, scales={**self.scales, **scales}, best=None, true_means=None)

    def affordable(self, stages: int) -> float:
        """About what the stages could give each design, if that can be told."""
        if self.purse:  # which pays for the pilot too
            return 0.0 if self.space else self.purse / self.costs.sum()
        if self.timed or callable(budget := self.per_stage):
            return self.designs.affordable(limits.REPLICATIONS)
        return self.designs.affordable(stages * budget / self.costs.sum())

    @property
    def timed(self) -> bool:
        """Whether simulation costs are measured in seconds."""
        return isinstance(self.simulation_cost, str) and self.simulation_cost == "seconds"

    @property
    def costs(self) -> Array:
        """The declared cost of each design; ones if costs are measured."""
        return np.ones(len(self.designs)) * np.asarray(1 if self.timed else self.simulation_cost)

    @property
    def seconds(self) -> int | None:
        """`begins`, since 1970."""
        return None if self.begins is None else int(self.begins.astype(np.int64))

    def forecasts(self, name: str) -> bool:
        """Whether it asks for the coming steps of an input."""
        input = self.inputs[name]
        dated = self.begins is not None and isinstance(input.family, Arrivals)
        return input.family.stepped or (dated and not input.as_given)

    @property
    def families(self) -> dict[str, Family]:
        return {name: input.family for name, input in self.inputs.items()}

    @property
    def published(self) -> dict[str, Published]:
        return {name: it.published for name, it in self.inputs.items() if it.published}

    @property
    def amounts(self) -> dict[str, Any]:
        """Every budget, cost and batch, by the name of its field."""
        amounts: dict[str, Any] = {"simulation_budget": self.simulation_budget}
        amounts |= {name: it for name in ("purse", "worth") if (it := getattr(self, name))}
        amounts |= {f"budgets[{name!r}]": budget for name, budget in self.budgets.items()}
        for name, input in self.inputs.items():
            amounts |= {
                f"inputs[{name!r}].cost": input.cost,
                f"inputs[{name!r}].batch": input.batch,
            }
        return amounts

    @property
    def simulation(self) -> Simulation:
        """What a worker needs of it."""
        return Simulation(**{each.name: getattr(self, each.name) for each in fields(Simulation)})

    @property
    def grouped(self) -> frozenset[str]:
        """The inputs whose sources say that they give groups of rows."""
        given = ((name, it) for name, of in self.inputs.items() for it in (of.source, of.history))
        return frozenset(name for name, it in given if isinstance(it, Source) and it.grouped)

    @property
    def places(self) -> dict[str, str]:
        """Where in what it writes a program's outputs are looked for."""
        places = getattr(self.simulate, "places", None)
        return places if isinstance(places, dict) else {}

    @cached_property
    def labels(self) -> tuple[str, ...]:
        """Each design as text."""
        if not callable(self.names):
            return labels(self.designs if self.names is None else self.names)
        try:
            return labels(list(map(self.names, self.designs)))
        except Exception as error:
            raise ProblemError(f"names failed on a design: {error!r}") from error


def _is_list(given: Any) -> bool:
    return np.iterable(given) and not isinstance(given, Mapping | str)
