"""Scores the choices of a study's macro-replications against the known truth."""

from collections.abc import Mapping, Sequence
from itertools import groupby
from operator import itemgetter
from typing import Any

import numpy as np

from sba_ray.method.judge.history import History
from sba_ray.method.judge.rules import Rules, is_right, standing
from sba_ray.model.arrays import Array
from sba_ray.model.designs import plain, same, twins
from sba_ray.model.errors import ProblemError
from sba_ray.model.problem import Problem
from sba_ray.model.returned import number

Z = 1.959963984540054
"""The normal quantile of a 95% interval."""


class Truth:
    """What a problem says is right: from `true_means` if it has them, or else from `best`."""

    def __init__(self, problem: Problem) -> None:
        if problem.best is None and problem.true_means is None:
            raise ProblemError(
                "a study needs the right answer: give the problem best or true_means"
            )
        question, given = problem.question, problem.true_means
        places = [
            [i for i, design in enumerate(problem.designs) if same(chosen, design)]
            for chosen in problem.answer or ()
        ]
        self._named = {i: group[0] for group in places for i in group}
        self._rules, self.means = Rules.of(question), None
        if given is not None:
            named = given if isinstance(given, Mapping) else {question.outputs[0]: given}
            self.means = standing(question, {k: np.array(v, float) for k, v in named.items()})
            rounding = 1e-12 * np.ptp(self.means[0], axis=1)
            for group in () if question.simple else twins(problem.designs):
                self.means[0][:, group[1:]] = self.means[0].min(axis=1, keepdims=True)
            self._rules = self._rules._replace(indifference=self._rules.indifference + rounding)
            if problem.best is not None and not self.accepts([group[0] for group in places]):
                raise ProblemError(
                    f"best is {problem.best!r}, but true_means favours another design"
                )
        self._designs, self._simple = len(problem.designs), question.simple

    def accepts(self, selected: Sequence[int]) -> bool:
        if self.means is None:
            return {self._named.get(i) for i in selected} == set(self._named.values())
        return bool(is_right(*self.means, np.array(selected, np.int64), self._rules))

    def scored(self, history: History, designs: Sequence[Any]) -> dict[str, Any]:
        """The leaders and, where the header cannot tell from those, when the answer was right."""
        found: dict[str, Any] = {"leaders": _changes(history.column("leader").astype(int))}
        if self._simple:
            return found
        verdicts = ((stage, int(self.accepts(selected))) for stage, selected in history.answers)
        right = [next(run) for _, run in groupby(verdicts, key=itemgetter(1))]
        return found | {"selected": history.answers[-1][1], "right": right}

    def recorded(self) -> dict[str, Any]:
        """For a study's header: whether each design is right and what it costs, or the truth."""
        if not self._simple:
            known = (
                sorted(self._named) if self.means is None else [it.tolist() for it in self.means]
            )
            return {"correct": None, "losses": None, "truth": known}
        if self.means is None:
            return {"correct": [i in self._named for i in range(self._designs)], "losses": None}
        losses = self.means[0].max() - self.means[0][0]
        correct = losses <= self._rules.indifference[0]
        return {"correct": correct.tolist(), "losses": losses.tolist()}


class SpaceTruth:
    """What a problem with a space says is right. A choice is judged beside `best` alone."""

    def __init__(self, problem: Problem) -> None:
        if problem.best is None:
            raise ProblemError(
                "a study of a Space needs best, the best design. Give true_means too, as a "
                "function of a design, so that a choice which is close can count"
            )
        self._problem = problem
        self.judged([problem.best])

    def _means(self, design: Any) -> dict[str, float]:
        outputs, function = self._problem.question.outputs, self._problem.true_means
        assert callable(function)
        try:
            found = function(dict(design))
            found = found if isinstance(found, Mapping) else {outputs[0]: found}
            return {name: number(found[name], f" for {name!r}") for name in outputs}
        except Exception as error:
            raise ProblemError(f"true_means failed on {design!r:.200}: {error!r}") from error

    def judged(self, designs: Sequence[Any]) -> tuple[list[bool], list[float]]:
        """Whether each is a right choice, and by how much its goal trails that of `best`."""
        best, question = self._problem.best, self._problem.question
        if self._problem.true_means is None:
            return [same(design, best) for design in designs], [0.0] * len(designs)
        found = list(map(self._means, [best, *designs]))
        means = {name: np.array([it[name] for it in found]) for name in question.outputs}
        (goal,), room = standing(question, means)
        rules, losses = Rules.of(question), goal[0] - goal[1:]
        kept = np.asarray((-rules.tolerance - 1e-9 * abs(rules.limits) <= room.T).all(axis=1))
        if not kept[0]:
            raise ProblemError(f"best is {best!r}, but by true_means it breaks a limit")
        close = losses <= rules.indifference[0] + 1e-12 * abs(goal[0])
        return (kept[1:] & close).tolist(), losses.tolist()

    def scored(self, history: History, designs: Sequence[Any]) -> dict[str, Any]:
        """The header lists no designs, so the record lists those that have led."""
        led, leaders = np.unique(history.column("leader").astype(int), return_inverse=True)
        designs = [designs[i] for i in led]
        (correct, losses), chosen = self.judged(designs), np.ones(len(leaders), bool)
        for stage, selected in history.answers:
            chosen[stage:] = bool(selected)
        return {
            "designs": plain(designs),
            "losses": losses,
            "leaders": _changes(leaders),
            "right": _changes((np.array(correct)[leaders] & chosen).astype(int)),
            "selected": leaders[-1:][chosen[-1:]].tolist(),
        }

    def recorded(self) -> dict[str, Any]:
        """For a study's header. Each macro-replication has the losses of its own leaders."""
        problem, known = self._problem, self._problem.true_means is not None
        truth = [plain(problem.best), self._means(problem.best) if known else None]
        costed = known and problem.question.simple
        return {"correct": None, "losses": [] if costed else None, "truth": truth}


def _changes(values: Array) -> list[list[int]]:
    """A stage and a value, wherever that differs from the last."""
    stages = np.flatnonzero(np.diff(values, prepend=-1))
    return list(np.column_stack([stages, values[stages]]).tolist())


def wilson(successes: Array, trials: int) -> tuple[Array, Array]:
    """Wilson's 95% interval for a proportion."""
    centre = (successes + Z * Z / 2) / (trials + Z * Z)
    reach = Z * np.sqrt(successes * (1 - successes / trials) + Z * Z / 4) / (trials + Z * Z)
    share = successes / trials
    return np.clip(centre - reach, 0, share), np.clip(centre + reach, share, 1)


def paired_difference(first: Array, second: Array, both: Array, trials: int) -> tuple[Array, Array]:
    """Newcombe's 95% interval for a difference of paired proportions, from counts of successes."""
    p, q = first / trials, second / trials
    (p_low, p_high), (q_low, q_high) = wilson(first, trials), wilson(second, trials)
    excess = both / trials - p * q
    excess = np.where(excess > 0, np.maximum(excess - 0.5 / trials, 0), excess)
    scale = np.sqrt(p * (1 - p) * q * (1 - q))
    correlation = np.divide(excess, scale, out=np.zeros(len(p)), where=scale > 0)

    def reach(a: Array, b: Array) -> Array:
        return np.sqrt((a * a + b * b - 2 * correlation * a * b).clip(0))

    return p - q - reach(p - p_low, q_high - q), p - q + reach(p_high - p, q - q_low)


class Tally:
    """Sums over macro-replications, by procedure and stage."""

    def __init__(self, procedures: int, stages: int) -> None:
        self.count = 0
        self.both = np.zeros((procedures, procedures, stages + 1))
        """How often two procedures were both right. The diagonal has each one's successes."""
        self.loss = np.zeros((procedures, stages + 1))
        self._squares = np.zeros((procedures, stages + 1))

    def add(self, right: Array, loss: Array) -> None:
        """One macro-replication: how each procedure stood at each stage."""
        self.count += 1
        self.both += right[:, None] & right
        self.loss += loss
        self._squares += loss * loss

    def loss_reach(self) -> Array:
        """Half the width of a 95% interval for the mean loss."""
        spread = (self._squares - self.loss**2 / self.count).clip(0) / max(self.count - 1, 1)
        return Z * np.sqrt(spread / self.count)
