"""What a search says of its designs, against errors that are known in closed form."""

import numpy as np
import pytest
from support import bowl, drive, off_centre

import sba_ray as sba

DEMANDS = np.random.default_rng(0).exponential(5, 80)
ERROR = DEMANDS.std(ddof=1) / len(DEMANDS) ** 0.5
"""Of their mean."""


def stocking(family, simulate, **changes):
    inputs = {"demand": sba.Input(family(), history=DEMANDS)}
    space = sba.Space(stock=sba.Between(0, 12))
    return bowl(designs=space, simulate=simulate, inputs=inputs, **changes)


@pytest.mark.parametrize(
    ("family", "draws"), [(sba.Exponential, 2000), (sba.Empirical, 2000), (sba.Empirical, 40)]
)
def test_the_error_in_the_data_is_in_every_gap_and_in_the_loss(family, draws):
    """The best stock is the mean demand, so the loss is the square of that one's error."""

    def simulate(design, rep):
        return design["stock"] * (design["stock"] - 2 * rep.draw("demand", draws).mean())

    result = drive(stocking(family, simulate, indifference=ERROR**2), 10).result()
    assert result.expected_loss == pytest.approx(ERROR**2, rel=0.5)
    assert result.confidence == pytest.approx(0.68, abs=0.13)
    assert result.inputs["uncertainty"][0] > 0.8
    designs = result.designs
    apart = abs(designs["stock"] - result.best["stock"])
    reach = (designs["high"] - designs["low"]) / 2 / (1.96 * 2 * ERROR * apart)
    assert reach[apart.between(0.2, 1.5)].median() == pytest.approx(1, abs=0.3)
    assert designs["contender"][apart < 2 * ERROR].all()
    assert not designs["contender"][apart > 7 * ERROR].any()


def test_a_series_has_the_error_that_a_list_gives_it():
    def simulate(design, rep):
        return design["stock"] * (design["stock"] - 2 * rep.draw("demand", 28).mean())

    result = drive(stocking(sba.Series, simulate), 10).result()
    designs = [{"stock": result.best["stock"] + it} for it in np.linspace(-3, 3, 13)]
    listed = bowl(designs=designs, simulate=simulate, inputs=stocking(sba.Series, simulate).inputs)
    posterior = drive(listed, 20).state.evidence.posterior
    slopes = posterior.slopes[0, 6] / (2 * result.best["stock"])
    variance = slopes @ posterior.covariance @ slopes
    assert 0.5 * variance < result.expected_loss < 2.5 * variance
    assert result.inputs["uncertainty"][0] > 0.5


def test_the_choice_leaves_room_for_the_error_in_the_data():
    def simulate(design, rep):
        return {"cost": design["stock"], "spare": design["stock"] - rep.draw("demand", 2000).mean()}

    asked = {"goal": {"cost": "min"}, "constraints": {"spare": sba.AtLeast(0)}}
    result = drive(stocking(sba.Empirical, simulate, **asked), 10).result()
    room = (result.designs["stock"] - DEMANDS.mean()) / ERROR
    assert 1 < room[result.summary["best_index"]] < 2
    chances = result.designs["feasible_chance"]
    assert chances[abs(room) < 0.3].between(0.35, 0.65).all()
    assert (chances[room > 3] > 0.95).all()
    assert (chances[room < -3] < 0.05).all()
    assert list(result.designs["gap"]) == pytest.approx(
        result.designs["stock"] - result.best["stock"]
    )


def test_a_choice_is_as_sure_of_a_limit_as_was_asked():
    def simulate(design, rep):
        short = (rep.draw("demand", 30) - design["stock"]).clip(0).mean()
        return {"cost": design["stock"], "short": short}

    asked = {"goal": {"cost": "min"}, "constraints": {"short": sba.AtMost(2, chance=0.95)}}
    for seed in range(3):
        result = drive(stocking(sba.Empirical, simulate, **asked), 6, seed=seed).result()
        chances, other = result.designs["feasible_chance"], result.summary["alternative"]["design"]
        assert chances[result.summary["best_index"]] >= 0.95 > chances[other]


def test_a_fallback_is_near_and_no_figure_is_far_beyond_the_outputs():
    def simulate(design, rep):
        a, b, n = design.values()
        wait = 10 * np.exp(-a) * (1 + 1 / n) * rep.rng.gamma(3, 1 / 3)
        seen.append([cost := a + 20 * (b - 0.5) ** 2 + (n - 2) ** 2 + rep.rng.normal(), wait])
        return {"cost": cost, "wait": wait, "idle": cost * rep.rng.exponential()}

    seen, space = [], sba.Space(a=sba.Between(0, 12), b=sba.Between(0, 1), n=range(1, 6))
    asked = {"goal": {"cost": "min"}, "constraints": {"wait": sba.AtMost(0.1)}}
    today = {"a": 11, "b": 0.9, "n": 5}
    result = drive(bowl(designs=space, simulate=simulate, baseline=today, **asked), 12).result()
    designs, spans = result.designs, dict(zip(["cost", "wait"], np.ptp(seen, axis=0), strict=True))
    assert designs["gap"][result.summary["alternative"]["design"]] < 1.5
    assert (designs["high"] - designs["low"]).max() < spans["cost"]
    assert not designs["contender"][designs["gap"] > 5].any()
    assert list(designs["gap"]) == pytest.approx(
        designs["mean"] - designs["mean"][designs["selected"]].item()
    )
    assert -result.gains["difference"][0] == pytest.approx(designs["gap"][0])
    effects = result.effects
    assert (effects["high"] - effects["low"] <= effects["output"].map(spans)).all()
    idle = result.summary["outputs"][-1]
    assert np.ptp([*idle["low"], *idle["high"]]) < 30 * spans["cost"]


def test_the_loss_goes_by_the_surface_however_sure_the_replications_are():
    result = drive(bowl(indifference=50), 10, seed=1).result()
    losses = off_centre(result.best) - result.designs["design"].map(off_centre)
    assert result.expected_loss == pytest.approx(losses.max(), abs=0.05)
