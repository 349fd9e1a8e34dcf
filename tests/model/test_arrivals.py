"""`Arrivals`, on generated logs whose law is known."""

import arrivals as experiment
import numpy as np
import pytest
from scipy import stats
from support import as_given, drive

import sba_ray as sba
from sba_ray.method.judge.diagnostics import diagnose
from sba_ray.model.observations import Sample, ragged

HOURLY = np.array(
    [0, 0, 0, 0, 0, 0, 0, 20, 60, 90, 90, 70, 0, 70, 80, 80, 60, 40, 20, 9, 5, 2, 0, 0]
)


def log(rng, days, level=lambda rng: 1, shift=0):
    """Poisson arrivals at `HOURLY` times each day's level, up to `shift` hours late."""
    periods = []
    for _ in range(days):
        rates = np.roll(HOURLY, rng.integers(shift + 1)) * level(rng)
        hours = np.repeat(np.arange(24), rng.poisson(rates))
        periods.append(60 * (hours + rng.random(len(hours))))
    return periods


def problem(periods, simulate, family=None, **settings):
    inputs = {"x": sba.Input(family or sba.Arrivals(1440), history=periods)}
    settings = {"designs": [0], "goal": "min", "simulation_budget": 10} | settings
    return sba.Problem(simulate=simulate, inputs=inputs, **settings)


def drawn(periods, count=1500, length=1440, given=False, **options):
    days = []

    def simulate(design, rep):
        days.extend(rep.draw("x", count // 2))
        return 0

    made = problem(periods, simulate, sba.Arrivals(length, **options), initial_replications=2)
    drive(as_given(made) if given else made, 0)
    return days


def hourly(periods):
    return np.array([np.histogram(times, 24, (0, 1440))[0] for times in periods])


@pytest.mark.parametrize(
    "options",
    [{}, {"level": lambda rng: rng.choice([0.2, 1, 1.3])}, {"shift": 2}],
    ids=["Poisson", "busy and quiet days", "early and late days"],
)
def test_drawn_days_vary_as_much_as_real_ones_and_no_more(options):
    periods = log(np.random.default_rng(1), 150, **options)
    real, made = hourly(periods), hourly(drawn(periods))
    busy = real.mean(axis=0) > 30
    assert made.mean(axis=0)[busy] == pytest.approx(real.mean(axis=0)[busy], rel=0.06)
    assert made.sum(axis=1).var() == pytest.approx(real.sum(axis=1).var(), rel=0.12)
    assert made.var(axis=0)[busy].sum() == pytest.approx(real.var(axis=0)[busy].sum(), rel=0.2)


def test_days_are_sorted_and_new_and_respect_closing_hours():
    days = drawn(log(np.random.default_rng(2), 20), 400)
    assert all((np.diff(times) >= 0).all() for times in days)
    times = np.concatenate(days)
    assert len(np.unique(times)) == len(times)
    assert len({len(day) for day in days}) > 20
    assert hourly(days)[:, HOURLY == 0].sum() < 0.003 * len(times)


def test_a_steady_stream_stays_a_poisson_process():
    rng = np.random.default_rng(3)
    periods = [rng.uniform(0, 100, rng.poisson(100)) for _ in range(200)]
    gaps = np.concatenate([np.diff(times) for times in drawn(periods, 200, 100)])
    assert stats.kstest(gaps, "expon").statistic < 0.015


def test_empty_periods_and_fixed_counts_are_kept():
    assert np.mean([len(day) for day in drawn([[], [], [], [5.0]])]) == pytest.approx(
        0.25, abs=0.04
    )
    assert {len(day) for day in drawn([[], []], 20)} == {0}
    assert {len(day) for day in drawn([[1, 2, 3], [4, 5, 6]], 20)} == {3}


def test_the_error_in_the_rate_reaches_the_interval():
    """The gap is the count before noon, less a constant, so its error is known."""
    periods = log(np.random.default_rng(4), 60, level=lambda rng: rng.gamma(9, 1 / 9))
    morning = hourly(periods)[:, :12].sum(axis=1)
    counted = problem(
        periods,
        lambda design, rep: design * ((rep.draw("x") < 720).sum() - 200),
        designs=[0, 1],
        simulation_budget=100,
    )
    rival = drive(counted, 10).result().designs.iloc[1]
    assert rival["gap"] == pytest.approx(morning.mean() - 200, abs=2)
    assert 0.95 < (rival["high"] - rival["gap"]) / (2 * stats.sem(morning)) < 1.3


@pytest.mark.parametrize(
    ("periods", "message"),
    [
        ([[1, 2], [3, 1500]], r"1500.0 is outside the support of Arrivals\(length=1440\)"),
        ([[1, 2], [-3]], "-3.0 is outside"),
        ([1, 2, 3], "a whole period's times"),
        ([["a"], ["b"]], "a whole period's times"),
    ],
)
def test_bad_periods_are_refused(periods, message):
    with pytest.raises(sba.ProblemError, match=message):
        drawn(periods)


def kinds(periods, **options):
    return [finding.kind for finding in diagnose(sba.Arrivals(1440, **options), periods)]


@pytest.mark.parametrize("kind", experiment.KINDS)
def test_a_queue_waits_as_long_on_drawn_days_as_on_real_ones(kind):
    rng = np.random.default_rng(5)
    real = [np.sort(kind(rng)) for _ in range(30)]
    made, service = drawn(real, 400), 0.8 * 600 / np.mean(list(map(len, real)))
    waits = [experiment.mean_wait(days, service) for days in (made, real)]
    assert waits[0] == pytest.approx(waits[1], rel=0.12)
    assert not np.isin(np.concatenate(made), np.concatenate(real)).any()
    assert kinds(real) == []


def test_the_days_that_are_studied_are_those_of_the_log_in_hand():
    for busy in (3, 30, 3):
        days = ragged(np.linspace(1, 50, busy) + day for day in range(5))
        family = sba.Arrivals(60).based_on(Sample(days), 10)
        assert np.mean(list(map(len, family.population()))) == pytest.approx(busy, rel=0.1)


def test_a_timetable_is_drawn_as_it_is():
    booked = np.repeat(np.arange(480.0, 1080, 10), 2)
    assert all(np.array_equal(day, booked) for day in drawn([booked] * 5, 10))
    assert kinds([booked] * 5) == []


def test_a_rhythm_that_would_be_lost_is_kept_by_drawing_the_real_periods():
    """A conveyor keeps a perfect beat, from a start that differs from day to day."""
    rng = np.random.default_rng(6)
    real = [np.arange(480 + rng.uniform(0, 10), 1080, 10) for _ in range(7)]
    assert experiment.mean_wait(drawn(real, 100, given=True), 9.5) > 0.2
    assert experiment.mean_wait(drawn(real, 100), 9.5) == 0
    assert "replay=True" in diagnose(sba.Arrivals(1440), real)[0].suggestion
    assert experiment.mean_wait(drawn(real, 100, replay=True), 9.5) == 0
    assert kinds(real, replay=True) == []


def test_rounded_times_are_told_and_the_advice_works():
    rng = np.random.default_rng(7)
    true = [np.sort(rng.uniform(480, 600, rng.poisson(600))) for _ in range(20)]
    logged = list(map(np.floor, true))
    assert "rounded=1," in diagnose(sba.Arrivals(1440), logged)[0].suggestion
    wait = experiment.mean_wait(drawn(logged, 200, rounded=1), 0.1)
    assert wait == pytest.approx(experiment.mean_wait(true, 0.1), rel=0.1)
    assert kinds(logged, rounded=1) == kinds(logged, rounded=0) == []


def test_the_advice_on_a_weekly_cycle_works():
    rng = np.random.default_rng(8)
    days = np.repeat(np.arange(182), rng.poisson([100, 100, 100, 100, 100, 30, 30] * 26))
    at = np.datetime64("2024-01-01", "s") + days * 86400 + rng.integers(8 * 3600, 64800, len(days))

    def findings(length, **options):
        periods = sba.Table({"at": at}, "at", unit="hours", empty_periods=False, **options)(None)
        return diagnose(sba.Arrivals(length), periods)

    assert 'period="week"' in findings(24, period="day")[0].suggestion
    assert findings(168, period="week") == []
    assert findings(24, period="day", where={"at": lambda it: it.day_of_week < 5}) == []
