"""A `Series` draws the coming steps of generated data whose law is known."""

import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import signal
from support import drive

import sba_ray as sba
from sba_ray.front.cli.terminal import show_checkup
from sba_ray.model.result import verdict

pytestmark = pytest.mark.filterwarnings("ignore::sba_ray.SbaWarning")
WEEK = np.array([0.8, 0.8, 0.85, 0.9, 1.1, 1.75, 0.8])
MONDAY = "2024-01-01"


def dated(values, freq="D", start=MONDAY):
    kind = pd.DataFrame if np.ndim(values) > 1 else pd.Series
    return kind(values, pd.date_range(start, periods=len(values), freq=freq))


def weekly(days, mean=100, seed=0):
    return dated(np.random.default_rng(seed).poisson(mean * np.resize(WEEK, days)))


def drawn(history, steps, family=None, count=1000, as_given=False, **settings):
    """So many paths, and the verdict."""
    seen, histories = [], history if isinstance(history, dict) else {"x": history}

    def simulate(design, rep):
        seen.append([rep.draw(name, steps) for name in histories])
        return rep.rng.normal(size=rep.count)

    problem = sba.Problem(
        designs=[0],
        simulate=simulate,
        goal="min",
        inputs={
            name: sba.Input(family or sba.Series(), history=it, as_given=as_given)
            for name, it in histories.items()
        },
        simulation_budget=1,
        initial_replications=count,
        vectorized=True,
        call_size=count,
        **settings,
    )
    with warnings.catch_warnings(action="error", category=RuntimeWarning):
        said = " ".join(verdict.sentences(drive(problem, 0).result().summary))
    return seen[0] if histories is history else seen[0][0], said


@pytest.mark.parametrize(("begins", "first"), [(None, 3), ("2024-05-31", 4), ("2024-06-09", 6)])
def test_paths_keep_the_weekdays_from_where_they_begin_and_counts_stay_counts(begins, first):
    paths, said = drawn(weekly(150), 14, begins=begins)
    means = 100 * np.resize(np.roll(WEEK, -first), 14)
    assert paths.dtype.kind == "i"
    assert paths.mean(axis=0) == pytest.approx(means, rel=0.06)
    assert (paths.var(axis=0) / means).mean() == pytest.approx(1.1, abs=0.25)
    assert f"This is for the 14 days from {begins or '2024-05-30'}." in said


def test_independent_data_is_drawn_as_it_came():
    history = np.random.default_rng(1).lognormal(3, 0.6, 400)
    paths, _ = drawn(dated(history), 28)
    shares = [0.05, 0.5, 0.75, 0.95]
    assert np.quantile(paths, shares) == pytest.approx(np.quantile(history, shares), rel=0.06)
    error = paths.mean(axis=1).var() - history.var() / 28  # what the days of a path share
    assert error == pytest.approx(history.var() / 400, abs=history.var() / 200)


@pytest.mark.parametrize(
    ("level", "ahead"),
    [
        (lambda t: 50 + 0.4 * t, 50 + 0.4 * 213.5),
        (lambda t: 150 - 0.4 * t, 150 - 0.4 * 213.5),
        (lambda t: np.where(t < 160, 100, 60), 60),
        (lambda t: np.where(t < 196, 100, 40), 100),
    ],
    ids=["rising", "falling", "step", "holiday"],
)
def test_the_level_is_that_of_the_coming_days(level, ahead):
    means = level(np.arange(200)) * np.resize(WEEK, 200)
    paths, _ = drawn(dated(np.random.default_rng(2).poisson(means)), 28)
    assert np.median(paths.mean(axis=1)) == pytest.approx(ahead, rel=0.07)


def test_a_departure_fades_and_the_spread_grows_as_in_an_autoregression():
    noise = signal.lfilter([6], [1, -0.8], np.random.default_rng(3).normal(size=1500))
    history = noise[: 1400 + noise[1400:].argmax() + 1] - 5
    paths, _ = drawn(history, 10, count=3000)
    ahead = np.arange(1, 11)
    assert paths.mean(axis=0) == pytest.approx((history[-1] + 5) * 0.8**ahead - 5, abs=2.5)
    assert paths.std(axis=0) == pytest.approx(10 * np.sqrt(1 - 0.64**ahead), rel=0.1)


def test_a_random_walk_spreads_with_the_root_of_time():
    history = 500 + np.random.default_rng(4).normal(size=600).cumsum()
    paths, _ = drawn(dated(history), 25, count=2000)
    assert paths.mean(axis=0)[0] == pytest.approx(history[-1], abs=0.3)
    assert paths.std(axis=0)[[0, 8, 24]] == pytest.approx([1, 3, 5], rel=0.2)


def test_hours_differ_at_the_weekend_and_nights_without_rows_are_closed():
    hours = pd.date_range(MONDAY, periods=24 * 70, freq="h")
    peak = np.where(hours.day_of_week > 4, 15, 9)
    means = np.where(hours.hour < 6, 0, 3 + 12 * np.exp(-((hours.hour - peak) ** 2) / 8))
    history = pd.Series(np.random.default_rng(5).poisson(means), hours)[hours.hour >= 6]
    paths, said = drawn(history, 168, count=400)
    assert not paths[:, means[:168] == 0].any()
    assert np.abs(paths.mean(axis=0) - means[:168]).mean() < 0.4
    assert "as 0 for 42 of a week's 168 hours" in said


@pytest.mark.parametrize(("freq", "year"), [("D", 365.25), ("W", 52.18), ("MS", 12)])
def test_the_season_needs_two_years(freq, year):
    means = 200 + 80 * np.cos(2 * np.pi * np.arange(round(3.5 * year)) / year)
    history, half = dated(np.random.default_rng(6).poisson(means), freq), round(year / 2)
    paths, said = drawn(history[:-half], half, count=300)
    assert np.abs(paths.mean(axis=0) - means[-half:]).mean() < 12
    assert "season" not in said
    assert "without the year's season" in drawn(history[-3 * half :], 1, count=2)[1]


def test_ten_days_cannot_show_weekdays():
    paths, said = drawn(weekly(10), 7)
    assert np.ptp(paths.mean(axis=0)) < 15
    assert "without weekdays or the year's season, which 10 days cannot show" in said


@pytest.mark.parametrize("written", ["as zeros", "not at all", "lately"])
def test_closed_weekdays_are_drawn_as_zero(written):
    history = weekly(210)
    shut = (history.index.day_of_week == 6) & (
        history.index > ("2024-04" if written == "lately" else "2023")
    )
    history = history[~shut] if written == "not at all" else history.mask(shut, 0)
    paths, said = drawn(history, 7, begins="2024-07-29")
    assert paths.mean(axis=0) == pytest.approx(100 * WEEK * (np.arange(7) < 6), rel=0.05)
    assert "as 0 on Sundays" in said


def test_missing_dates_keep_their_weekdays():
    history = weekly(280)
    paths, said = drawn(
        history[np.random.default_rng(7).random(280) < 0.75], 7, begins="2024-10-07"
    )
    assert paths.mean(axis=0) == pytest.approx(100 * WEEK, rel=0.05)
    assert "with no row were unknown, and not 0" in said


@pytest.mark.parametrize(("at", "value"), [(-1, 99_999), (-3, 2000), (50, -999), (-1, 260)])
def test_an_outlier_moves_neither_the_level_nor_the_range(at, value):
    history = weekly(140)
    clean = drawn(history, 28)[0].mean(axis=1)
    history.iloc[at] = value
    spoilt, said = drawn(history, 28)
    assert np.quantile(spoilt.mean(axis=1), [0.05, 0.95]) == pytest.approx(
        np.quantile(clean, [0.05, 0.95]), rel=0.05
    )
    assert "far beyond all others" in said


def test_as_given_keeps_an_outlier_and_a_heavy_tail_keeps_its_own():
    history = weekly(140)
    history.iloc[60] = 5000
    assert drawn(history, 28, as_given=True)[0].max() > 2500
    tail = np.random.default_rng(8).pareto(1.2, 300)
    assert "far beyond" not in drawn(tail, 1, count=2)[1]


def test_a_closure_is_left_out():
    history = weekly(200)
    history.iloc[150:185] = 0
    paths, said = drawn(history, 28)
    assert np.quantile(paths.mean(axis=1), [0.05, 0.95]) == pytest.approx([97, 103], abs=4)
    assert "without 35 days (the first 2024-05-30) of zeros" in said


@pytest.mark.parametrize(
    "sizes", [lambda rng, n: 6 * rng.integers(1, 4, n), lambda rng, n: rng.gamma(2, 5, n)]
)
def test_a_series_of_mostly_zeros_keeps_them(sizes):
    rng = np.random.default_rng(9)
    history = sizes(rng, 365) * (rng.random(365) < 0.12)
    paths, said = drawn(dated(history), 28)
    assert (paths == 0).mean() == pytest.approx((history == 0).mean(), abs=0.01)
    assert paths.mean() == pytest.approx(history.mean(), abs=history.std() / 365**0.5)
    assert (paths % 6).any() == (history % 6).any()
    assert "clos" not in said


@pytest.mark.parametrize(
    "history", [[7] * 30, [0] * 30, [3, 5], [-2.5, -1.0, -4.0], [0] * 29 + [4]]
)
def test_the_plainest_histories_are_drawn_near_what_they_are(history):
    paths, _ = drawn(dated(history), 10, count=200)
    assert np.median(paths) == pytest.approx(np.median(history), abs=np.ptp(history) / 2)
    assert np.ptp(paths) == 0 or np.ptp(history)


@pytest.mark.parametrize("apart", [False, True])
def test_columns_move_together_in_one_input_or_in_several(apart):
    noise = np.random.default_rng(10).multivariate_normal([0, 0], [[1, 0.7], [0.7, 1]], 400)
    table = dated([100, 20] + [10, 3] * signal.lfilter([0.8], [1, -0.6], noise, axis=0))
    paths, _ = drawn({"a": table[0], "b": table[1][100:]} if apart else table, 14)
    first, second = paths if apart else np.moveaxis(paths, 2, 0)
    assert first.shape == (1000, 14)
    assert np.corrcoef(first.sum(axis=1), second.sum(axis=1))[0, 1] == pytest.approx(0.65, abs=0.15)
    assert second.mean() == pytest.approx(20, abs=1.5)


def test_a_second_draw_goes_on_from_the_first():
    seen = {}

    def simulate(parts, rep):
        path = np.hstack([rep.draw("x", size) for size in parts])
        seen.setdefault(parts, []).append(path)
        return path.sum()

    designs, inputs = (
        [(100,), (None, 6, 40, 53)],
        {"x": sba.Input(sba.Series(), history=weekly(70))},
    )
    drive(
        sba.Problem(
            designs=designs, simulate=simulate, goal="min", inputs=inputs, simulation_budget=2
        ),
        0,
    )
    assert np.array_equal(*seen.values())
    assert len({path.sum() for path in seen[100,]}) > 5


def test_data_from_begins_on_is_not_used():
    history = weekly(140)
    paths, said = drawn(history.mask(history.index >= "2024-04-01", 999), 7, begins="2024-04-01")
    assert np.array_equal(paths, drawn(history[:"2024-03-31"], 7)[0])
    assert "without the 49 days of data from begins on" in said


@pytest.mark.parametrize(
    ("history", "settings", "cause"),
    [
        (weekly(50), {"begins": "2023-06-01"}, "starts on 2024-01-01, which leaves no past"),
        (weekly(50), {"begins": "2026-01-01"}, "runs from 2024-01-01 to 2024-02-19"),
        (weekly(50), {"begins": "1/3/2024"}, "begins must be a date"),
        (weekly(50).tolist(), {"begins": "2024-03-01"}, "has no dates"),
        (weekly(50), {"begins": "2024-03-01", "family": sba.Poisson()}, "follows the calendar"),
        (pd.concat([weekly(50), weekly(3, seed=1)]), {}, "2024-01-01"),
        (pd.concat([dated([700] * 20, "W", "2023-08-13"), weekly(50)]), {}, "no regular step"),
        (weekly(400).sample(40, random_state=0), {}, "no regular step"),
        (list("abc"), {}, "one step's number"),
    ],
)
def test_what_cannot_be_forecast_is_refused(history, settings, cause):
    with pytest.raises(sba.ProblemError, match=cause):
        drawn(history, 1, count=2, **settings)


def capacity(history, designs, source=None, **settings):
    def simulate(level, rep):
        return level + 4 * (rep.draw("x", 28) - level).clip(0).mean()

    x = sba.Input(sba.Series(), source, history=history, batch=source and 7)
    settings = {"inputs": {"x": x}, "simulation_budget": 30} | settings
    return sba.Problem(designs=designs, simulate=simulate, goal="min", **settings)


def test_the_level_is_input_error_and_the_days_are_noise():
    history = dated(np.random.default_rng(11).normal(100, 20, 200))
    row = drive(capacity(history, [0]), 3).result().outputs.iloc[0]
    error, noise = 4 * history.std() / 200**0.5, 4 * history.std() / 28**0.5
    assert row["mean"] == pytest.approx(4 * history.mean(), abs=error / 2)
    assert (row["high"] - row["low"]) / 2 == pytest.approx(2.2 * error, rel=0.25)
    reach = (row["outcome_high"] - row["outcome_low"]) / 2
    assert reach == pytest.approx(1.645 * np.hypot(error, noise), rel=0.25)


def test_a_resume_decides_for_the_new_period(tmp_path):
    means = np.where(np.arange(140) < 105, 100, 160)
    history, designs = dated(np.random.default_rng(12).poisson(means)), [80, 107, 135, 168, 200]
    options = {"seed": 1, "engine": "serial", "out": tmp_path}
    assert sba.run(capacity(history[:105], designs), stages=3, **options).best == 107
    later = sba.resume(tmp_path, capacity(history, designs))
    assert (later.best, later.stages) == (168, 6)
    assert later.outputs["mean"][3] == pytest.approx(176.1, abs=4)
    back = sba.resume(tmp_path, capacity(history, designs, begins="2024-04-15"))
    assert (back.best, back.outputs["mean"][1]) == (107, pytest.approx(112.9, abs=3))


def test_a_followed_series_moves_the_forecast():
    values = np.random.default_rng(13).poisson(np.where(np.arange(140) < 105, 100, 160))
    source = lambda n, rng, start: values[98 + start :][:n]  # noqa: E731
    result = drive(capacity(dated(values[:98]), [80, 107, 135, 168, 200], source), 7).result()
    assert (result.history["leader"][0], result.best) == (107, 168)
    assert "28 days from 2024-05-20" in " ".join(verdict.sentences(result.summary))


def log(days, level):
    """Calls on weekdays, and on Saturday mornings."""
    rng, stamps = np.random.default_rng(14), []
    for at, day in enumerate(pd.date_range(MONDAY, periods=days)):
        count, hours = [(60, 10), (30, 3), (0, 0)][max(day.day_of_week - 4, 0)]
        after = 8 + hours * rng.random(rng.poisson(count * level(at)))
        stamps += list(day + pd.to_timedelta(np.sort(after), "h"))
    return sba.Table(pd.DataFrame({"at": stamps}), "at", period="day", unit="hours")


def test_arrivals_follow_the_calendar_from_begins_at_the_present_level():
    history = log(84, lambda at: 1 + (at > 50))
    weeks, _ = drawn(history, 7, sba.Arrivals(24), 60, begins="2024-03-27")
    counts = np.array([[len(day) for day in week] for week in weeks])
    assert counts.mean(axis=0) == pytest.approx([120, 120, 120, 60, 0, 120, 120], rel=0.1)
    assert max(week[3].max() for week in weeks) < 11.1 < min(week[2].max() for week in weeks)
    assert all((np.diff(day) >= 0).all() for day in weeks[0])


def test_without_begins_arrivals_are_a_typical_period_at_the_present_level():
    days, said = drawn(log(84, lambda at: 1 + at / 42), None, sba.Arrivals(24), 400)
    counts = np.array(list(map(len, days)))
    assert counts.min() > 0
    assert counts.mean() == pytest.approx(3 * 55, rel=0.07)
    assert np.mean([day.max() < 11.1 for day in days]) == pytest.approx(1 / 6, abs=0.05)
    assert "at its present level" in said


def test_a_rising_list_is_a_trend_and_no_sorted_file():
    paths, _ = drawn(list(range(100, 160)), 5, count=50)
    assert paths.mean(axis=0) == pytest.approx(range(160, 165), abs=1)


@pytest.mark.parametrize("procedure", ["sba", "jba", "equal"])
def test_a_published_procedure_forecasts_too(procedure):
    history = dated(np.random.default_rng(12).poisson(np.where(np.arange(140) < 90, 100, 160)))
    result = drive(capacity(history, [107, 135, 168, 200]), 2, procedure=procedure).result()
    assert result.best == 168


def test_the_spread_is_that_of_late():
    history = np.random.default_rng(15).normal(100, np.where(np.arange(400) < 300, 5, 15))
    assert drawn(dated(history), 14)[0].std() == pytest.approx(15, rel=0.25)


def test_ray_gives_the_serial_result_for_a_followed_file(tmp_path):
    weekly(90).rename_axis("date").rename("units").to_csv(tmp_path / "sales.csv")
    table = sba.Table(tmp_path / "sales.csv", "units", time="date", follow=True)
    x = sba.Input(sba.Series(), table, batch=7)
    problem = capacity(None, [90, 110, 130], inputs={"x": x}, initial_observations=70)
    serial, on_ray = (sba.run(problem, stages=2, seed=1, engine=it) for it in ("serial", "ray"))
    assert on_ray.outputs.equals(serial.outputs)
    assert on_ray.summary["inputs"][0]["forecast"]["begins"] == "2024-03-25"


def test_check_and_the_report_show_the_fan(tmp_path, capsys):
    problem = capacity(weekly(90), [90, 110])
    sba.run(problem, stages=1, seed=1, engine="serial", out=tmp_path)
    show_checkup(checkup := sba.check(problem))
    for source in (checkup, tmp_path):
        observed, median = sba.plots.fan(source, "x").axes[0].lines
        assert list(observed.get_ydata()) == weekly(90).tolist()[-84:]
        assert str(median.get_xdata()[0]).startswith("2024-03-31")
        assert median.get_ydata()[:7] == pytest.approx(100 * np.roll(WEEK, 1), rel=0.08)
    top = next(line for line in capsys.readouterr().out.splitlines() if "|" in line)
    assert [at % 7 for at, mark in enumerate(top.partition("|")[2]) if mark != " "] == [6] * 4
    assert "median drawn" in sba.report(tmp_path).read_text()


def test_a_single_step_gives_no_cause_for_doubt():
    tomorrow = lambda stock, rep: abs(stock - rep.draw("x"))  # noqa: E731
    result = drive(replace(capacity(weekly(200), [50, 105, 200]), simulate=tomorrow), 2).result()
    assert (result.best, result.summary["doubts"]) == (105, [])
