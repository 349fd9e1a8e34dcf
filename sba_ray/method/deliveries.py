"""What is asked of each input's source, where that source stands, and whether a batch will do."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from sba_ray.method.budgets import EVERYTHING
from sba_ray.method.stage import Results
from sba_ray.model import bounds
from sba_ray.model.arrays import Array
from sba_ray.model.calendar import Calendar
from sba_ray.model.errors import ProblemError
from sba_ray.model.families.empirical import Resampled
from sba_ray.model.jobs import INITIAL_DATA, Checked, Observations, Request
from sba_ray.model.problem import Problem
from sba_ray.model.source import as_observations, together


class Deliveries:
    def __init__(self, problem: Problem, key: tuple[int, int]) -> None:
        self._families, self._key = problem.families, key
        self._published = set(problem.published)
        """These have a fit without any observation."""
        self._firsts: dict[str, Array] = {}
        """An observation of each input whose family leaves their form open."""
        self.positions: dict[str, tuple[int, Any]] = dict.fromkeys(self._families, (0, None))
        """How much each source has delivered in the stages that are closed, and its cursor."""

    def requests(self, stage: int, sizes: Array) -> list[Request]:
        return [
            Request(self._key, stage, name, None if size == EVERYTHING else size, start, cursor)
            for (name, (start, cursor)), size in zip(
                self.positions.items(), sizes.tolist(), strict=True
            )
            if size
        ]

    def add(self, stage: Results) -> None:
        for name, batch in stage.observations.items():
            self.positions[name] = self.positions[name][0] + batch.delivered, batch.cursor
        for name, family in self._families.items() if stage.number == INITIAL_DATA else ():
            if family.vector or isinstance(family, Resampled):
                self._firsts[name] = stage.observations[name].values[:1]

    def checked(self, batch: Observations, requests: Mapping[str, Request]) -> Observations:
        """With its values as an array, if it answers one of these."""
        batch = batch if batch.__class__ is Checked else self._suited(batch, requests)
        if (first := self._firsts.get(batch.input)) is not None:
            together([first, batch.values], self._families[batch.input], batch.input)
        return batch

    def as_history(self, stage: int, name: str, values: Any) -> Observations:
        values = as_observations(values, self._families[name], name)
        return self.checked(Checked(stage, name, values, history=len(values)), {})

    def _suited(self, batch: Observations, requests: Mapping[str, Request]) -> Observations:
        if (name := batch.input) not in requests:
            raise ProblemError(f"stage {batch.stage} did not ask for observations of {name!r}")
        values = as_observations(batch.values, self._families[name], name)
        asked, delivered = requests[name].size, len(values) - batch.history
        if asked is not None and delivered > asked:
            raise ProblemError(f"input {name!r}: asked for {asked} observations, got {delivered}")
        exact = len(bounds.exact(values))
        if batch.stage == INITIAL_DATA and exact < 2 and name not in self._published:
            raise ProblemError(
                f"input {name!r} needs at least 2 initial observations to be fitted, "
                + "besides bounds, " * (exact < len(values))
                + f"and its source gave {exact}"
                + ("" if asked is None else f" of the {asked} asked for")
                + "".join(f". {note}" for note in dict.fromkeys(batch.notes))
            )
        if batch.stage == INITIAL_DATA and self._families[name].stepped and batch.times is not None:
            try:  # before it is recorded, so that the file can be mended
                Calendar.of(batch.times[~np.isnat(batch.times)])
            except ValueError as error:
                raise ProblemError(f"input {name!r}: {error}") from None
        return batch if values is batch.values else batch._replace(values=values)
