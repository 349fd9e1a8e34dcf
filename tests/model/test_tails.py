"""Draws go beyond the observations as a new one would, and only where that is safe."""

import numpy as np
import pytest

import sba_ray as sba
from sba_ray.model.families.tails import Tails


def draws(history, family=None, count=200_000, single=False, **options):
    seen = []

    def simulate(design, rep):
        seen.append([rep.draw("x") for _ in range(count)] if single else rep.draw("x", count))
        return 0.0

    inputs = {"x": sba.Input(family or sba.Empirical(), history=history, **options)}
    problem = sba.Problem(
        designs=[0], simulate=simulate, goal="min", inputs=inputs, simulation_budget=1
    )
    selection, runner = sba.Selection(problem), sba.Runner(problem)
    selection.tell(map(runner.run, selection.ask().jobs))
    runner.run(selection.ask().tasks[0].part(0, 1))
    return np.array(seen[0])


def test_an_exponential_tail_is_carried_on_at_its_own_rate():
    """The excess over any value of an exponential variable has its mean."""
    rng, excesses = np.random.default_rng(0), []
    for values in rng.exponential(3, (300, 400)):
        drawn = Tails.of(values).stretched(np.full(200, values.max()), rng.random(200))
        excesses.append((drawn - values.max()).mean())
    assert np.mean(excesses) == pytest.approx(3, rel=0.1)


@pytest.mark.parametrize("single", [False, True])
def test_one_draw_in_n_exceeds_the_largest_of_n(single):
    history = np.random.default_rng(1).normal(size=40)
    drawn = draws(history, count=40_000, single=single)
    assert np.mean(drawn > history.max()) == pytest.approx(1 / 40, rel=0.12)
    assert np.mean(drawn < history.min()) == pytest.approx(1 / 40, rel=0.12)
    assert np.isin(draws(history, count=5000, as_given=True), history).all()


@pytest.mark.parametrize("dtype", [int, float])
def test_whole_numbers_stay_whole_at_their_step_and_above_zero(dtype):
    history = (
        5 * np.random.default_rng(2).permutation(np.arange(1, 31) ** 2 // 9 + np.arange(1, 31))
    ).astype(dtype)
    drawn = draws(history)
    assert (drawn.dtype, drawn.min()) == (dtype, 5)
    assert drawn.max() > history.max()
    assert not (drawn % 5).any()


def test_a_share_stays_one():
    history = np.random.default_rng(3).beta(0.7, 0.7, 25)
    drawn = draws(history)
    assert 0 < drawn.min() < history.min()
    assert history.max() < drawn.max() < 1


@pytest.mark.parametrize(
    "codes",
    [
        [101, 102, 205, 101, 300],
        [9.99, 4.5, 4.5, 19.99, 9.99, 2.25],
        [*np.repeat([3, 4, 5, 20, 21, 22, 70, 71, 90, 91, 200, 340, 341], 6), 1, 999],
        ["a", "b", "c", "a"],
    ],
)
def test_codes_and_text_are_never_added_to(codes):
    history = np.random.default_rng(4).permutation(codes)
    assert set(draws(history, count=20_000).tolist()) == set(history.tolist())


def test_a_cap_that_was_reached_again_and_again_is_not_passed():
    history = np.random.default_rng(5).normal(10, 3, 60).clip(max=13)
    assert draws(history).max() == 13
