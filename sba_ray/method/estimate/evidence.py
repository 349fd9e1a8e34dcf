"""Keeps the replications so far, and the moments that their regressions need."""

from operator import gt
from typing import NamedTuple

import numpy as np

from sba_ray.method.estimate.belief import Belief, Refit
from sba_ray.method.estimate.fit import Model, Output, fit
from sba_ray.method.estimate.measures import Measures
from sba_ray.method.estimate.moments import total_squares
from sba_ray.method.estimate.pairing import Tree
from sba_ray.method.estimate.ranges import Ranges
from sba_ray.method.estimate.rows import Rows, Usage
from sba_ray.method.inputs.fitter import Fitter
from sba_ray.method.inputs.model import Inputs
from sba_ray.method.stage import Results
from sba_ray.method.tuning import Tuning
from sba_ray.model.arrays import Array, deep_copy, ignoring_float_errors
from sba_ray.model.problem import Problem
from sba_ray.model.question import UNNAMED
from sba_ray.model.returned import same_names

_GROWTH, _EAGER_GROWTH = 1.5, 1.05
"""The moments are made afresh when the rows or some observations have grown so much. The second
applies while worlds are run or the leader is not the root, since the priors or the tree lag."""
_LAZY_GROWTH, _DEAR = 2.5, 5e7
"""The first replaces those if the rows, times the square of the features, pass the second."""
_CONTROLS, _CONTROLS_FOR_A_SET = 4, 10
_MOST_LOADINGS = 1_000_000


class Settings(NamedTuple):
    tuning: Tuning
    paired: bool
    """Whether the designs of a stage share their streams."""
    eager: bool = False
    """Keeps the weights and the skews nearly up to date, as a guarantee needs."""
    located: bool = False
    """Whether each row keeps the θ of its world."""
    crowded: bool = False
    """Whether many designs stay in doubt at once, as they do when a set is to be chosen."""


class Evidence:
    """Outputs are in the order of the question's, and goals are signed so that larger is better.

    New rows are added to moments. Now and then all rows are gone through again, which brings
    their weights, the tree, the priors and the skews up to date for a constant factor in time.
    """

    def __init__(
        self, problem: Problem, first: Results, inputs: Inputs, settings: Settings
    ) -> None:
        """Its first `belief` pairs no designs, since it is not yet known which of them matter."""
        self._settings = settings
        self._measures = Measures.of(problem.question, first.names or (UNNAMED,))
        self._ranges = Ranges.empty(problem, self._measures.names, settings.tuning.rarest)
        self._usage, self._mirrored = Usage.empty(len(inputs.names)), False
        self.read: Array | None = None
        """Whether the simulator reads each input's parameters, if it has read any."""
        self._rows: tuple[Rows, ...] = (self._taken_in(first, inputs),)
        self._refit, self._belief = self._refitted(inputs, np.zeros(0, np.int64))

    @property
    def belief(self) -> Belief:
        return self._belief

    def pair(self, leader: int, priority: Array) -> None:
        """Compare the designs with the `leader`, and with a few of those that matter most."""
        controls = self._controls(leader, priority)
        self._refit, self._belief = self._refitted(self._belief.inputs, controls)

    def add(self, stage: Results, inputs: Inputs) -> None:
        """Take in a stage's outputs, if it has any, and the inputs' new fit."""
        refit, new = self._refit, [self._taken_in(stage, inputs)] if len(stage.owners) else []
        for change in inputs.rebasings[len(refit.model.inputs.rebasings) :]:
            self._rows = tuple(each.rebased(change) for each in self._rows)
        if self._outgrown(inputs, stage):
            self._rows += (*new,)
        else:
            model = refit.model.at(inputs, self._usage)
            for rows in new:
                self._rows += (rows := self._measures.filled(rows, refit.influences),)
                for j, output in enumerate(refit.outputs):
                    model.accumulate(output.moments, rows, j)
            squares = [total_squares(output.moments.totals) for output in refit.outputs]
            if not any(map(gt, squares, refit.surprising)):
                self._belief = Belief(refit, model, self._measures, self._ranges, self._rows)
                return
        # Those that have run most share most streams with the others.
        controls = self._controls(stage.leader, self._usage.counts)
        self._refit, self._belief = self._refitted(inputs, controls)

    def _controls(self, leader: int, priority: Array) -> Array:
        question, settings = self._measures.question, self._settings
        several = question.pareto or question.select > 1 or settings.crowded
        most = _CONTROLS_FOR_A_SET if several else _CONTROLS
        most = min(most, max(_MOST_LOADINGS // len(priority), 1)) * settings.paired
        order = np.argsort(-priority, kind="stable")[:most]
        return np.append(leader, order[order != leader])[:most]

    def _taken_in(self, stage: Results, inputs: Inputs) -> Rows:
        if stage.names:
            same_names(self._measures.returned, stage.names)
        table = self._measures.table(stage.table)
        self._ranges, self._usage = self._ranges.including(table), self._usage.including(stage)
        rows = Rows.of(stage, table * self._measures.signs, self._usage, self._settings.located)
        assert stage.inputs
        for change in inputs.rebasings[len(stage.inputs.rebasings) :]:
            rows = rows.rebased(change)
        self._mirrored |= stage.mirrored
        if stage.read:
            self.read = self._usage.read
        return rows

    def _outgrown(self, inputs: Inputs, stage: Results) -> bool:
        then = self._refit.model
        eager = self._settings.eager or bool(self._measures.question.measured)
        rebased = len(inputs.rebasings) > len(then.inputs.rebasings)
        widened = len(self._usage.counts) > len(then.usage.counts)
        if rebased or widened or self._mirrored > then.mirrored:
            return True
        uprooted = self._settings.paired and then.tree.controls.item(0) != stage.leader
        lagging = stage.mirrored or uprooted
        dear = self._usage.rows * len(then.features.used) ** 2 > _DEAR
        growth = _EAGER_GROWTH if eager else _LAZY_GROWTH if dear else _GROWTH
        of_rows = _EAGER_GROWTH if lagging and not dear else growth
        if self._usage.rows >= of_rows * then.usage.rows:
            return True
        return bool(np.count_nonzero(inputs.counts >= growth * then.inputs.counts))

    def _refitted(self, inputs: Inputs, controls: Array) -> tuple[Refit, Belief]:
        measures, usage = self._measures, self._usage
        rows, goals = Rows.joined(self._rows), len(measures.question.goals)
        model = Model.of(inputs, usage, self._mirrored, self._settings.tuning)
        influences = {j: measures.influence(j, rows, model) for j in measures.asked}
        rows = measures.filled(rows, influences)
        model = model._replace(tree=Tree.of(rows, controls, len(usage.counts), goals))
        outputs, fitted = [], []
        for j, column in enumerate(map(rows.column, range(len(measures.question.outputs)))):
            exact = influences[j].exact if j in influences else None
            output = Output(model.moments(column), j < goals, column, exact)
            posterior, shape = fit(output, self._ranges.of(j), model)
            outputs.append(output._replace(shown=shape))
            fitted.append(posterior)
        surprising = [2 * _GROWTH * total_squares(each.moments.totals) for each in outputs]
        self._rows = (rows,)
        refit = Refit(model, tuple(outputs), influences, surprising)
        return refit, Belief(refit, model, measures, self._ranges, self._rows, fitted)


class Postponed(Evidence):
    """It only notes the stages until its belief is first asked for, which a study of a published
    procedure never does. It then goes through them, and fits the inputs again as they were."""

    def __init__(
        self, problem: Problem, first: Results, fitter: Fitter, settings: Settings
    ) -> None:
        super().__init__(problem, first, fitter.inputs, settings)
        self._fitter: Fitter | None = deep_copy(fitter)
        self._stages: list[Results] = []

    @property
    def belief(self) -> Belief:
        if self._fitter:
            self._catch_up(self._fitter)
        return self._belief

    def add(self, stage: Results, inputs: Inputs) -> None:
        if self._fitter and stage.read:  # the next plan will have probes
            self._catch_up(self._fitter)
        if self._fitter:
            self._stages.append(stage)
        else:
            super().add(stage, inputs)

    @ignoring_float_errors
    def _catch_up(self, fitter: Fitter) -> None:
        stages, self._stages, self._fitter = self._stages, [], None
        for stage in stages:
            fitter.add(stage.batches(fitter.inputs.names))
            super().add(stage, fitter.inputs)
