import numpy as np
import pytest

import sba_ray as sba
from sba_ray.engine.simulator import Simulator

HISTORY = {"a": [1.0, 3.0], "b": [4.0, 6.0]}
HABITS = [
    [("a", None), ("b", 2)],
    [("a", 3), ("b", 2)],
    [("a", 3), ("a", None)],
    [("a", 3)],
    [],
    [("b", None), ("a", None)],
]
"""Each design is the calls of `rep.draw` that it makes."""


@pytest.mark.parametrize("kept", [10**6, 4])
def test_designs_that_draw_differently_share_a_block_but_not_its_scores(kept, monkeypatch):
    monkeypatch.setattr("sba_ray.model.draws._KEPT_VALUES", kept)
    seen = []

    def simulate(habit, rep):
        drawn = {name: [np.empty((rep.count, 0))] for name in HISTORY}
        for name, size in habit:
            drawn[name].append(rep.draw(name, size).reshape(rep.count, -1))
        seen.append({name: np.hstack(each) for name, each in drawn.items()})
        return np.zeros(rep.count)

    problem = sba.Problem(
        designs=HABITS,
        simulate=simulate,
        vectorized=True,
        goal="min",
        inputs={name: sba.Input(sba.Exponential(), history=it) for name, it in HISTORY.items()},
        initial_observations=2,
        initial_replications=4,
        simulation_budget=6,
    )
    selection = sba.Selection(problem, seed=1)
    selection.tell(map(sba.Runner(problem).run, selection.ask().jobs))
    tasks = selection.ask().tasks
    done, error = Simulator(problem.simulation).run_all(tasks)
    assert not error

    means = [fit.params["mean"] for task in tasks for fit in task.setting.fits]
    drawn = [values for each in seen for values in each.values()]
    by_hand = [(x / mean - 1).sum(axis=1) / mean for x, mean in zip(drawn, means, strict=True)]
    for s in range(2):
        scores = np.concatenate([outputs.scores[:, s] for outputs in done])
        assert scores == pytest.approx(np.concatenate(by_hand[s::2]))
        counts = np.concatenate([outputs.draws[:, s] for outputs in done])
        assert counts.tolist() == [x.shape[1] for x in drawn[s::2] for _ in x]
    firsts = {tuple(each["a"][:, 0]) for each in seen if each["a"].size}
    assert len(firsts) == 1
