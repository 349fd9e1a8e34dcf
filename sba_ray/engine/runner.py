"""Runs a selection's jobs in this process."""

from functools import cached_property

from sba_ray.engine.collector import collectors
from sba_ray.engine.simulator import Simulator
from sba_ray.model.jobs import Job, Outcome, Task
from sba_ray.model.problem import Problem


class Runner:
    """Turns the jobs that `Selection.ask` gives into the results that `Selection.tell` takes.

    Keep one in each process that does work. A task may be run anywhere, any number of times.
    """

    def __init__(self, problem: Problem) -> None:
        self._simulation, self._imports = problem.simulation, problem.imports
        self._collectors = collectors(problem.inputs)

    @cached_property
    def _simulator(self) -> Simulator:
        return Simulator(self._simulation)

    def run(self, job: Job) -> Outcome:
        with self._imports:
            if not isinstance(job, Task):
                return self._collectors[job.input].run(job)
            outputs, error = self._simulator.run_all([job])
        if error:
            raise error
        return outputs[0]
