"""The default procedure's estimates, against least squares and closed forms."""

import departures
import numpy as np
import pytest
from scipy import stats
from suite import SUITE
from support import as_given, drive, gap_variances, kiosk, shop
from variants import misled

import sba_ray as sba
from sba_ray.method.allocate.procedures.paired import SbaPaired


class Fixed(sba.Procedure):
    """Paired, with the same replications in every stage."""

    paired = True

    def __init__(self, counts):
        self.counts = counts

    def replications(self, state):
        return self.counts


def correlated(rho):
    def simulate(design, rep):
        shared, *own = rep.rng.standard_normal((rep.count, 3)).T
        return 5 - design + rho**0.5 * shared + (1 - rho) ** 0.5 * own[design]

    return sba.Problem(
        designs=[0, 1], simulate=simulate, vectorized=True, goal="max", simulation_budget=1
    )


@pytest.mark.parametrize("rho", [0, 0.6, 0.95])
def test_the_gap_is_as_precise_as_generalised_least_squares(rho):
    """60 replications are shared, and the leader has 240 more of its own."""
    runs = [drive(correlated(rho), 1, procedure=Fixed([290, 50]), macro=m) for m in range(400)]
    claims = [run.state.answer.ahead(0, np.array([1])) for run in runs]
    information = 60 * np.linalg.inv([[1, rho], [rho, 1]]) + np.diag([240, 0])
    least = np.array([1, -1]) @ np.linalg.inv(information) @ [1, -1]
    gaps = np.array([-np.diff(run.state.evidence.posterior.means[0]) for run in runs])
    assert gaps.mean() == pytest.approx(1, abs=3 * (least / 400) ** 0.5)
    assert gaps.var() == pytest.approx(least, rel=0.2)
    assert 0.9 * least < np.mean([each.variances[0, 0] for each in claims]) < 1.5 * least


def test_the_adjusted_mean_is_a_regression_read_at_the_fit():
    """With so many rows the prior hardly matters."""
    rows = []

    def simulate(design, rep):
        x = rep.draw("web", 4)
        rows.append((x.mean(), (x**2).sum()))
        return rows[-1][1]

    problem = shop(designs=[8], simulate=simulate, initial_replications=200)
    selection = drive(problem, 0)
    (z, y), theta = np.transpose(rows), selection.state.inputs.theta[0]
    line = stats.linregress(z, y)
    moved = selection.result().designs["mean"][0] - y.mean()
    assert moved == pytest.approx(line.slope * (theta - z.mean()), rel=0.01)


def test_outputs_from_a_poor_early_fit_do_not_bias_the_gap():
    """The first 10 observations are far too high, and the gap is exactly 2x − 9."""
    data = sba.Input(
        sba.Poisson(), lambda n, rng, start: rng.poisson(4 if start else 40, n), batch=50
    )
    problem = shop(
        designs=[0, 1],
        simulate=lambda d, rep: d * (2 * rep.draw("x") - 9),
        inputs={"x": data},
        budgets={},
        best=1,
    )
    paired, published = (drive(problem, 30, procedure=p).result() for p in ("sba-paired", "sba"))
    at_the_fit = 2 * paired.inputs["params"][0]["mean"] - 9
    assert paired.designs["mean"][1] == pytest.approx(at_the_fit, abs=0.1)
    assert (paired.best, published.best) == (1, 0)


def test_replications_go_round_the_designs_once_only_data_can_decide():
    def simulate(design, rep):
        return design * (0.1 + rep.draw("x", 3000).mean()) + 9 * (design > 1)

    inputs = {"x": sba.Input(sba.Normal(), history=[-3, 3] * 50)}
    problem = sba.Problem(
        designs=range(4), simulate=simulate, goal="min", inputs=inputs, simulation_budget=16
    )
    assert drive(problem, 10).state.simulation.outputs.min() > 25


@pytest.mark.parametrize("name", ["unequal-draws", "many-parameters", "poor-start", "rare-event"])
def test_intervals_hold_where_the_regression_is_strained(name):
    problem, covered = SUITE[name](), []
    for macro in range(30):
        selection = drive(problem, 25, macro=macro)
        leader, (low, high) = selection.state.leader, selection.judgement().uncertainty.intervals()
        gaps = np.array(problem.true_means) - problem.true_means[leader]
        covered += np.delete((low <= gaps) & (gaps <= high), leader).tolist()
    assert np.mean(covered) > 0.85


@pytest.mark.parametrize("procedure", ["sba-paired", "sba"])
def test_an_input_with_no_score_is_probed_out_of_the_budget(procedure):
    """The gap is 3 × web + phone, so the data should lean to web."""

    def simulate(design, rep):
        rng, web, phone = np.random.default_rng(rep.seed), rep.params["web"], rep.params["phone"]
        return (design - 8) * (rng.normal(3 * web["mean"] + phone["mean"] - 12.5))

    problem = shop(designs=[8, 9], simulate=simulate, simulation_budget=40)
    selection = drive(problem, 60, procedure=procedure)
    slopes = selection.state.evidence.posterior.gradients(0)[0][1]
    assert slopes == pytest.approx([3, 1, 0], abs=0.3)
    result = selection.result()
    assert result.designs["replications"].sum() == 8 + 60 * 40
    assert result.inputs["observations"][0] > 2.5 * result.inputs["observations"][1]
    assert result.inputs["uncertainty"][0] > 0.3


def test_the_pilot_alone_shows_the_error_of_an_input_that_is_read():
    """The gap is three times the mean, whose standard error is known."""
    history = np.random.default_rng(0).poisson(20, 50)
    problem = kiosk(
        simulate=lambda d, rep: 3 * (d - 8) * rep.params["x"]["mean"] + rep.rng.normal(),
        designs=[8, 9],
        inputs={"x": sba.Input(sba.Poisson(), history=history)},
        initial_replications=10,
    )
    variance = gap_variances(drive(problem, 0))[1, 1]
    assert np.sqrt(variance) == pytest.approx(3 * stats.sem(history), rel=0.3)


class Stubborn(Fixed):
    tuning = Fixed.tuning._replace(forgetting=0.0)


def carried(family, first, later):
    """A selection once a flood of data has moved the fit, and what least squares predicts."""
    rows = []

    def simulate(design, rep):
        x = rep.draw("x")
        rows.append((x, 5 * x + rep.rng.normal(size=rep.count)))
        return design * (rows[-1][1] - 99)

    flood = sba.Input(
        family,
        lambda n, rng, start: np.resize(later if start else first, n),
        batch=lambda stage: 5000 * (stage == 2),
    )
    settings = {"vectorized": True, "initial_replications": 30, "goal": "max", "best": None}
    problem = kiosk(designs=[0, 1], simulate=simulate, inputs={"x": flood}, **settings)
    selection = drive(problem, 2, procedure=Stubborn([0, 0]))
    line, theta = stats.linregress(*rows[0]), selection.state.inputs.theta[0]
    variance = line.stderr**2 * (rows[0][0].var() + (theta - rows[0][0].mean()) ** 2)
    return selection, 99 - line.intercept - line.slope * theta, variance


def test_a_line_that_is_carried_to_a_new_fit_has_the_value_of_a_prediction():
    selection, gap, variance = carried(sba.Exponential(), [1.0, 3], [5.0, 7])
    assert selection.judgement().uncertainty.gaps[1] == pytest.approx(gap, abs=variance**0.5)


def test_a_line_that_is_carried_to_a_new_fit_has_the_error_of_a_prediction():
    """Least squares gives the least. The rest is the margin for a prior that is itself fitted."""
    selection, _, variance = carried(sba.Normal(), [-1.0, 1], [2.0, 4])
    assert variance < gap_variances(selection)[1, 0] < 10 * variance


def test_data_follows_the_effect_of_one_observation_however_many_are_in_hand():
    """The gap is 3a + b, so the best counts are as 3 to 1."""

    def simulate(design, rep):
        return design * (3 * rep.draw("a") + rep.draw("b") + 0.01)

    source = lambda n, rng, start: np.resize([1.0, -1, -1, 1], start + n)[start:]  # noqa: E731
    inputs = {name: sba.Input(sba.Empirical(), source, budget="b") for name in "ab"}
    settings = {"vectorized": True, "budgets": {"b": 100}, "simulation_budget": 100, "best": None}
    problem = kiosk(designs=[0, 1], simulate=simulate, inputs=inputs, **settings)
    a, b = drive(as_given(problem), 20).result().inputs["observations"]
    assert a / b == pytest.approx(3, rel=0.12)


def test_outputs_from_a_distant_fit_are_forgotten():
    class Unforgetting(SbaPaired):
        tuning = SbaPaired.tuning._replace(forgetting=0.0)

    runs = [
        [drive(as_given(misled()), 50, procedure=p, seed=s) for s in range(40)]
        for p in (SbaPaired, Unforgetting)
    ]
    usual, stubborn = (sum(each.state.leader == 2 for each in some) for some in runs)
    assert usual >= stubborn + 5


def test_among_many_designs_a_wild_estimate_does_not_beat_a_sure_one():
    """Design 0 is the best and has no noise. A tenth of the others are very noisy."""
    means = np.concatenate([[3.0], np.random.default_rng(0).normal(size=99).clip(max=2)])
    problem = sba.Problem(
        designs=range(100),
        simulate=lambda i, rep: (
            means[i] + rep.rng.normal(size=100)[i] * (12 if i % 10 == 1 else 0.1)
        ),
        goal="max",
        simulation_budget=100,
    )
    misled = 0
    for seed in range(6):
        selection, runner = sba.Selection(problem, seed=seed), sba.Runner(problem)
        while selection.stage < 0:
            selection.tell(map(runner.run, selection.ask().jobs))
        result = selection.result()
        assert result.best == 0
        assert result.designs["mean"].idxmax() == 0
        misled += selection.state.averages.means.argmax() != 0
    assert misled >= 3


def test_a_rival_does_not_inherit_a_hundredfold_what_it_never_shared_with_the_leader():
    """On ordinary streams the rival moves 100 times as far. Only the leader has windfalls."""

    def simulate(i, rep):
        common, own, luck = rep.rng.normal(size=3)
        return (
            -9 + common + own / 20 if i == 2 else i / 50 + common / 100 + 5 * (luck > 1.9 + i / 9)
        )

    problem = sba.Problem(designs=range(3), simulate=simulate, goal="max", simulation_budget=100)
    for seed in range(6):
        selection, runner = sba.Selection(problem, seed=seed), sba.Runner(problem)
        while selection.stage < 4:
            selection.tell(map(runner.run, selection.ask().jobs))
        assert selection.result().designs["mean"][2] == pytest.approx(-9, abs=1.2)


def test_a_loading_is_not_carried_from_calm_streams_to_wild_ones():
    """In the pilot only the least stock ran short. Later its parent did too, and by far more."""
    problem, truth, _ = departures.instance("none", 10_088)
    least = drive(problem, 1, seed=10_088).result().outputs.iloc[0]
    assert least["low"] < truth[0] < least["high"]
