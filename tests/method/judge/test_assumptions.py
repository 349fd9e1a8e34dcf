"""A run is never sure without evidence, and checks what the method relies on."""

import random
import re
from operator import methodcaller

import numpy as np
import pytest
import rare_events
from support import Steady, as_given, drive, shop

import sba_ray as sba
from sba_ray.method.judge.diagnostics import source

pytestmark = pytest.mark.filterwarnings("ignore::sba_ray.SbaWarning")
SURE = {"confidence": 0.95, "seed": 1, "engine": "serial"}
DATA = np.random.default_rng(0).exponential(4, 3000)


def problem(simulate, data=None, family=None, **settings):
    supply = {"source": data or (lambda n, rng: rng.exponential(4, n)), "batch": 10}
    inputs = {"x": sba.Input(family or sba.Exponential(), **settings.pop("supply", supply))}
    return sba.Problem(
        designs=[1, 2],
        simulate=simulate,
        goal="min",
        inputs=inputs,
        simulation_budget=100,
        **settings,
    )


def said(found):
    return " ".join(found.warnings)


def test_outputs_that_have_not_varied_wait_for_an_event_of_one_in_500():
    steady = problem(lambda design, rep: design + (rep.draw("x") > 1e9))
    early, late = (sba.run(steady, stages=stages, **SURE) for stages in (3, 100))
    assert (early.status, early.contenders) == ("finished", [1, 2])
    assert "no design's output has varied yet" in said(early)
    needed = np.log(0.05 / 0.5) / np.log(1 - 0.002)
    assert late.status == "confident"
    assert late.designs["replications"][0] == pytest.approx(needed, rel=0.1)


def priced(prices, extra=lambda design, rep: 0, **settings):
    """A price list, and noise that all designs share."""
    return sba.Problem(
        designs=range(len(prices)),
        simulate=lambda d, rep: rep.rng.normal(50, 1, rep.count) + prices[d] + extra(d, rep),
        inputs={"x": sba.Input(sba.Exponential(), history=DATA[:300])},
        **{"goal": "min", "simulation_budget": 20, "vectorized": True} | settings,
    )


@pytest.mark.parametrize(("source", "hiccup"), [("input", 0), ("rng", 0), ("rng", 0.02)])
def test_a_gap_that_has_hardly_varied_does_not_hide_a_breakdown(source, hiccup):
    """The cheaper design breaks down once in 14 times, which costs it three times its lead."""

    def breakdown(design, rep):
        load = rep.draw("x", 500)[:, 0] if source == "input" else rep.rng.exponential(4, rep.count)
        return (42 * (load > 4 * np.log(14)) + hiccup * (load > 5)) * (design == 0)

    for seed in range(12):
        selection = drive(priced([0, 1], breakdown), 1, seed=seed)
        assert selection.state.leader == 1 or not selection.judgement().is_sure(0.95)


def test_a_price_list_is_believed_the_sooner_the_wider_its_gaps():
    early, late = (sba.run(priced([0, 1, 10, 60]), stages=it, **SURE) for it in (1, 30))
    assert (early.status, early.contenders) == ("finished", [0, 1])
    assert "has been the same in many replications" in said(early)
    _, near, far, _ = late.designs["replications"]
    assert (late.status, far < near) == ("confident", True)
    assert near == pytest.approx(np.log(0.05 * 3) / np.log(1 - 0.02), rel=0.15)
    assert drive(priced([0, 1], indifference=10), 1, seed=1).judgement().is_sure(0.95)


@pytest.mark.parametrize("family", [sba.Normal(), sba.Gamma(), sba.Empirical()])
def test_data_that_has_not_varied_holds_the_confidence_down(family):
    same = problem(
        lambda d, rep: d * rep.draw("x") + rep.rng.random(), lambda n, rng: [5] * n, family
    )
    result = sba.run(same, stages=5, **SURE)
    assert result.confidence < 0.6
    assert "input 'x' has not varied yet" in said(result)


@pytest.mark.parametrize("lookahead", [0, 2])
def test_the_first_rare_value_is_simulated_before_a_stop(lookahead):
    """Design 2 costs nothing without the event, and 50 with its chance of 1 in 200."""
    data = np.zeros(1000)
    data[195::200] = 10_000
    rare = problem(
        lambda d, rep: rep.rng.normal(10, 0.01) if d == 1 else rep.draw("x"),
        lambda n, rng, start: data[start:][:n],
        sba.Empirical(),
    )
    assert sba.run(rare, stages=24, lookahead=lookahead, **SURE).status == "finished"


@pytest.mark.parametrize("case", ["insurance", "data as Bernoulli"])
def test_stops_on_rare_events_are_right(case, monkeypatch):
    monkeypatch.setattr(rare_events, "STAGES", 40)
    stops = [rare_events.stop(case, seed) for seed in range(5000, 5100)]
    assert stops.count(True) > 10
    assert stops.count(False) <= 4


def test_a_fixed_seed_is_named_and_a_deterministic_simulator_is_left_alone():
    def fixed(design, rep):
        return design * random.Random(42).expovariate(1 / rep.params["x"]["mean"])

    assert "fixed seed" in said(sba.check(problem(fixed)))
    assert "fixed seed" in said(sba.run(problem(fixed), stages=3, **SURE))
    for meant in (
        problem(fixed, deterministic=True),
        problem(lambda d, rep: d * rep.params["x"]["mean"]),
    ):
        result = sba.run(meant, stages=30, **SURE)
        assert (result.status, result.warnings) == ("confident", [])


@pytest.mark.parametrize("vectorized", [False, True])
def test_state_that_is_carried_over_is_named(vectorized):
    def simulate(design, rep):
        rep.context.append(design * rep.draw("x"))
        return rep.context[-1] + np.mean(rep.context[0]) * (len(rep.context) > 1)

    carrying = problem(simulate, setup=list, vectorized=vectorized)
    for found in (sba.check(carrying), sba.run(carrying, stages=2, **SURE)):
        assert "state is left from an earlier replication" in said(found)


def test_a_fit_that_is_kept_is_named_and_one_that_is_seldom_read_is_not():
    def keeps(design, rep):
        if not rep.context:
            rep.context.update(rep.params["x"])
        return design + rep.rng.exponential(rep.context["mean"])

    result = sba.run(problem(keeps, setup=dict), stages=5, **SURE)
    assert result.status == "finished"
    assert "rep.params['x'] at first, and no longer reads it" in said(result)
    seldom = problem(lambda d, rep: d + (rep.params["x"]["mean"] if rep.rng.random() < 0.3 else 0))
    assert sba.run(seldom, stages=20, seed=1, engine="serial").warnings == []


def test_the_checks_add_under_a_hundredth_to_a_long_run():
    calls, cost = [], shop().simulate
    counted = shop(simulate=lambda d, rep: calls.append(d) or cost(d, rep), simulation_budget=50)
    paid = (
        sba.run(as_given(counted), stages=40, seed=1, engine="serial").designs["replications"].sum()
    )
    assert paid < len(calls) <= 1.01 * paid


@pytest.mark.parametrize(
    ("supply", "words"),
    [
        ({"source": lambda n, rng: DATA[:n], "batch": 10}, "repeats itself.*start"),
        ({"source": lambda n, rng: DATA[:n], "batch": 1}, "repeats itself"),
        ({"source": lambda n, rng: np.random.default_rng(1).poisson(4, n), "batch": 7}, "repeats"),
        ({"source": sba.Table(DATA), "history": DATA[:100], "batch": 10}, "repeats itself"),
        ({"source": sba.Table(np.sort(DATA)[::-1]), "batch": 10}, "come sorted.*Shuffle"),
    ],
)
def test_a_source_that_repeats_or_is_sorted_is_named_and_allows_no_stop(supply, words):
    spoilt = problem(lambda d, rep: 9 * d + rep.draw("x"), supply=supply)
    selection = drive(spoilt, 15)
    for stops in (methodcaller("is_sure", 0.95), methodcaller("risks_only", 1)):
        assert not stops(judgement := selection.judgement())
        assert judgement.held_back  # by nothing else
    assert re.search(words, said(selection.result()))


def test_the_order_of_a_sorted_history_means_nothing():
    results = [
        drive(problem(lambda d, rep: d * rep.draw("x"), supply={"history": data}), 5).result()
        for data in (DATA, np.sort(DATA))
    ]
    assert results[1].warnings == []
    assert results[1].designs["low"][1] == pytest.approx(results[0].designs["low"][1], rel=0.02)


def test_sound_sources_are_never_taken_to_repeat():
    rng = np.random.default_rng(1)
    night = np.tile(np.repeat([0, 0.3, 4], 8), 200)
    for _ in range(10):
        for values in (
            rng.poisson(night),
            rng.random(3000) < 0.01,
            rng.choice(DATA[:12], 3000),
            rng.poisson(3, 15),
        ):
            assert source.findings(values + 0.0) == []


def test_the_confidence_never_outruns_the_intervals():
    close = shop(
        designs=range(20),
        simulate=lambda d, rep: rep.draw("web") * (1 + d / 100) + rep.rng.normal(),
    )
    held = 0
    for seed in range(10):
        selection = drive(close, 4, seed=seed)
        cap = 1 - selection.judgement().uncertainty.risks.max() / 2
        assert selection.result().confidence <= cap + 1e-9
        held += cap < 0.99
    assert held >= 3


def test_a_clear_lead_does_not_outweigh_data_that_has_not_varied():
    """The lead is about three standard errors, so it is neither hopeless nor in question."""
    noise = lambda d, rep: np.random.default_rng([rep.seed, d]).normal()  # noqa: E731
    same = problem(
        lambda d, rep: 0.06 * d * rep.draw("x") + noise(d, rep),
        lambda n, rng: [5] * n,
        sba.Empirical(),
    )
    selection = drive(same, 4)
    assert 1e-5 < selection.judgement().uncertainty.risks.max() < 0.05
    assert selection.result().confidence < 0.6


def test_a_few_probed_inputs_that_matter_stand_out_from_many():
    """The gap is three times one mean, whose standard error is known."""
    rng = np.random.default_rng(2)
    inputs = {f"x{s}": sba.Input(sba.Poisson(), history=rng.poisson(20, 30)) for s in range(16)}

    def simulate(design, rep):
        return 3 * design * [rep.rng.poisson(rep.params[name]["mean"]) for name in inputs][5]

    many = sba.Problem(
        designs=[0, 1], simulate=simulate, goal="min", inputs=inputs, simulation_budget=100
    )
    results = [drive(many, 10, procedure=Steady, seed=seed).result() for seed in range(3)]
    reach = np.median([(it.designs["high"] - it.designs["gap"])[1] for it in results])
    assert 0.7 < reach / (2 * 3 * np.std(inputs["x5"].history) / 30**0.5) < 2
    assert np.median([it.inputs["uncertainty"][5] for it in results]) > 0.5


@pytest.mark.parametrize("procedure", ["sba", "jba"])
def test_one_huge_penalty_for_every_design_is_a_tie(procedure):
    tied = shop(simulate=lambda d, rep: 1e99 + rep.draw("web") + rep.draw("phone"))
    assert len(drive(tied, 4, procedure=procedure).result().contenders) == 6
