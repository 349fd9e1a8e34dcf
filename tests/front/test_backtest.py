import re
import subprocess
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from support import command, eventually

import sba_ray as sba

pytestmark = pytest.mark.filterwarnings("ignore::sba_ray.SbaWarning")
DAYS = pd.date_range("2025-01-06", periods=140)  # from a Monday
SALES = pd.Series(np.random.default_rng(0).poisson(20, len(DAYS)), DAYS)
QUICK = {"stages": 1, "engine": "serial"}
QUICKEST = QUICK | {"stages": 0}


def cost(stock, demand):
    return np.maximum(stock - demand, 3 * (demand - stock))


def bakery(sales=SALES, family=sba.Empirical, **changes):
    settings = {
        "designs": [16, 23, 30],
        "baseline": 16,
        "simulate": lambda stock, rep: {"cost": cost(stock, rep.draw("demand", 7)).sum(axis=-1)},
        "goal": {"cost": "min"},
        "inputs": {"demand": sba.Input(family(), history=sales)},
        "simulation_budget": 20,
    }
    return sba.Problem(**settings | changes)


def week(origin, sales=SALES, days=7):
    return sales[origin:].iloc[:days]


def visits(days, rng, rate=30):
    counts = rng.poisson(rate, len(days))
    seconds = pd.to_timedelta(rng.integers(86_400, size=counts.sum()), "s")
    return pd.DataFrame({"at": days.repeat(counts) + seconds}).sort_values("at")


def desk(log, **changes):
    def simulate(staff, rep):
        first, second = map(len, rep.draw("visits", 2))
        return {"cost": cost(staff, first + second), "first": first, "second": second}

    inputs = {"visits": sba.Input(sba.Arrivals(86_400), history=sba.Table(log, "at", period="day"))}
    return bakery(**{"simulate": simulate, "inputs": inputs} | changes)


@pytest.mark.parametrize(
    "changes",
    [{}, {"vectorized": True}, {"family": sba.Series}, {"designs": sba.Space(stock=range(10, 35))}],
    ids=["list", "vectorised", "series", "search"],
)
def test_real_outcomes_are_those_of_what_came(changes):
    stock = lambda design: design["stock"] if "designs" in changes else design  # noqa: E731

    def simulate(design, rep):
        days = np.concatenate([rep.draw("demand", 3), rep.draw("demand", 4)], axis=-1)
        return {"cost": cost(stock(design), days) @ np.arange(7), "luck": rep.rng.random()}

    baseline = {"stock": 16} if "designs" in changes else 16
    problem = bakery(simulate=simulate, baseline=baseline, simulation_budget=40, **changes)
    tested = sba.backtest(problem, origins=2, **QUICK)
    columns = "origin best output mean outcome_low outcome_high real baseline_real"
    assert list(tested.table) == columns.split()
    costs, luck = (tested.table[tested.table["output"] == it] for it in ("cost", "luck"))
    assert list(costs["origin"]) == list(DAYS[-14::7])
    for row in costs.itertuples():
        assert row.real == cost(stock(row.best), week(row.origin)) @ np.arange(7)
        assert row.baseline_real == cost(16, week(row.origin)) @ np.arange(7)
    assert list(luck["real"]) == list(luck["baseline_real"])
    assert luck["real"].nunique() == 2
    gain = (costs["baseline_real"] - costs["real"]).mean()
    said = re.search(r"cost would have been (\d+) \(", tested.verdict)  # rounded to its error
    assert float(said[1]) == pytest.approx(gain, abs=5)


def sources(later):
    """Problems whose data from the 5th of May on is `later` times as large."""
    sales = SALES.where(DAYS < "2025-05-05", SALES * later)
    table = sba.Table(sales.rename_axis("date").reset_index(name="units"), "units", time="date")
    bought = {"demand": sba.Input(sba.Poisson(), table, budget="survey")}
    rng = np.random.default_rng(1)
    # Whether an earlier day with no visit was quiet or unrecorded must not turn on later ones.
    days = pd.date_range("2025-04-15", periods=100)
    log = pd.concat([visits(days[:20], rng, 1.5), visits(days[20:], rng, 1.5 * later**4)])
    evenings = sba.Table(log, "at", period="day", starts="18:00")
    weekly = sales.resample("W-THU", closed="left", label="left").sum()
    return {
        "series": bakery(sales, sba.Series),
        "batch": bakery(inputs={"demand": sba.Input(sba.Empirical(), table, batch=500)}),
        "budget": bakery(inputs=bought, budgets={"survey": 500}),
        "log": desk(log),
        "evenings": bakery(inputs={"demand": sba.Input(sba.Series(), history=evenings)}),
        "weeks": bakery(weekly, simulate=lambda stock, rep: {"cost": stock * rep.draw("demand")}),
    }


@pytest.mark.parametrize("kind", ["series", "batch", "budget", "log", "evenings", "weeks"])
def test_nothing_later_changes_a_decision(kind, tmp_path):
    kept, tables = [], []
    for later, origins in [
        (1, ["2025-05-05"]),
        (2, ["2025-05-05"] + ["2025-04-28"] * (kind == "batch")),
    ]:
        out = tmp_path / str(later)
        tables.append(sba.backtest(sources(later)[kind], origins=origins, out=out, **QUICK).table)
        kept.append((out / "origins/2025-05-05/summary.json").read_bytes())
    assert kept[0] == kept[1]
    same, other = (it[it["origin"] == "2025-05-05"]["real"].iloc[0] for it in tables)
    assert same != other


def test_an_origin_that_ends_since_nothing_is_worth_its_price_is_done(tmp_path):
    tested = sba.backtest(bakery(worth=1e-3), origins=2, stages=3, engine="serial", out=tmp_path)
    assert {sba.load(it).status for it in (tmp_path / "origins").iterdir()} == {"sufficient"}
    assert (tested.status, tested.table["real"].count()) == ("finished", 2)


def test_closed_and_missing_days_shift_no_weekday():
    sales = SALES[DAYS.day_of_week < 6].drop(pd.Timestamp("2025-05-14"))
    each = lambda _, rep: {f"{n:02}": it for n, it in enumerate(rep.draw("demand", 14))}  # noqa: E731
    problem = bakery(sales, sba.Series, simulate=each, goal={"00": "min"}, begins="2025-05-26")
    tested = sba.backtest(problem, origins=1, **QUICKEST)
    came = (SALES * (DAYS.day_of_week < 6))[-14:]
    came["2025-05-14"] = SALES["2025-05-07"]
    assert list(tested.table["real"]) == list(came)
    assert "'demand' has no data for 2025-05-14" in tested.verdict
    gap = bakery(SALES.drop(DAYS[-5:-2]), sba.Series)
    assert sba.backtest(gap, origins=1, **QUICKEST).table["origin"][0] == DAYS[-14]
    with pytest.raises(sba.ProblemError, match="no data for 3 of the 7 steps"):
        sba.backtest(gap, origins=[DAYS[-7]], **QUICK)


@pytest.mark.parametrize("begins", [None, "2025-05-30"])
def test_arrivals_go_by_the_calendar_only_if_the_problem_does(begins):
    log = visits(DAYS[DAYS.day_of_week < 5][-40:], np.random.default_rng(2))
    counts = log["at"].dt.normalize().value_counts().sort_index()
    table = sba.backtest(desk(log, begins=begins), origins=2, **QUICKEST).table
    first, second = (table[table["output"] == it] for it in ("first", "second"))
    assert list(first["real"]) == list(counts[first["origin"]])
    if begins:  # a Friday, which a closed day follows
        assert set(first["origin"].dt.day_name()) == {"Friday"}
        assert list(second["real"]) == list(second["mean"]) == [0, 0]
    else:
        assert list(second["real"]) == list(counts.iloc[[-3, -1]])


def test_a_program_is_fed_whole_counts():
    code = "import sys; print(sum(map(int, open(sys.argv[1]))))"
    program = sba.Command(["{python}", "-Sc", code, "{draws.demand}"], draws={"demand": 7})
    small = {"designs": [16], "goal": "min", "initial_replications": 2}
    problem = bakery(SALES * 1.0, sba.Poisson, simulate=program, **small)
    tested = sba.backtest(problem, origins=1, **QUICKEST)
    assert list(tested.table["real"]) == [SALES[-7:].sum()]


def test_short_data_overlaps_and_draws_past_its_end_are_not_real():
    tested = sba.backtest(bakery(SALES[:45]), origins=4, **QUICKEST)
    assert "The periods overlap" in tested.verdict
    assert tested.periods["end"].iloc[-1] == DAYS[45]

    def greedy(stock, rep):
        return {"cost": rep.draw("demand", 7 if stock < 30 else 9).sum() - 9 * stock}

    tested = sba.backtest(bakery(simulate=greedy), origins=2, **QUICK)
    assert tested.table["real"].isna().tolist() == [False, True]
    assert "draws 9 of 'demand', whose data has 7" in tested.verdict


def test_the_verdict_tells_of_ranges_and_limits():
    def simulate(stock, rep):
        demand = rep.draw("demand", 7) * rep.draw("share")
        return {"cost": stock, "short": np.maximum(demand - stock, 0).sum()}

    found = []
    for sales in (SALES, SALES + 15 * (DAYS[-35] <= DAYS)):
        inputs = {
            "demand": sba.Input(sba.Poisson(), history=sales, as_given=True),
            "share": sba.Input(sba.Empirical(), history=[1, 1, 1, 1]),
        }
        limited = {"constraints": {"short": sba.AtMost(10)}, "inputs": inputs}
        found.append(sba.backtest(bakery(simulate=simulate, **limited), origins=5, **QUICKEST))
    for tested, alarmed in zip(found, [False, True], strict=True):
        said = " ".join(tested.warnings)
        assert ("ranges held too seldom" in said) == alarmed
        assert ("The choices would have broken the limit on short" in said) == alarmed
        assert "The baseline would have broken the limit" in tested.verdict
        assert "used as they are, at every origin and in the real outcomes: 'share'" in repr(tested)


def test_observed_takes_the_forms_that_users_have(tmp_path):
    daily = cost(16, SALES).rename("cost")
    frame = daily.rename_axis("date").reset_index()
    frame.to_csv(tmp_path / "books.csv", index=False)
    weekly = daily.resample("7D").sum()
    forms = [daily, weekly, frame, frame.to_dict("list"), {"cost": daily}, tmp_path / "books.csv"]
    forms += [sba.Table(frame, "cost", time="date"), {str(k.date()): v for k, v in weekly.items()}]
    ask = lambda it: sba.backtest(bakery(), origins=2, observed=it, out=tmp_path / "o", **QUICKEST)  # noqa: E731
    for form in forms:
        tested = ask(form)
        assert list(tested.table["observed"]) == list(weekly[-2:])
        assert "The model reproduces observed cost" in tested.verdict
    assert "observed value is the average" in ask(weekly.reindex(DAYS).ffill()).verdict
    assert ask(daily[:-1]).table["observed"].isna().tolist() == [False, True]
    assert "fails to reproduce observed cost" in ask(daily * 1.2).warnings[0]
    for form, why in [
        (list(daily), "needs dates"),
        (pd.concat([daily, daily]), "several rows"),
        (weekly.shift(2, "D"), "covers no period"),
        (pd.DataFrame({"a": daily, "b": daily}), "no column named as an output"),
    ]:
        with pytest.raises(sba.ProblemError, match=why):
            ask(form)


def test_the_test_of_the_model_allows_for_its_noise():
    from sba_ray.front.backtest.verdict import reproduced

    def alarms(factor):
        rng, count = np.random.default_rng(0), 0
        for _ in range(200):
            values = rng.uniform(1, 3, (8, 1)) * rng.gamma(10, size=(8, 6))
            rows, simulated = (factor * values[:, :1]).tolist(), values[:, 1:].tolist()
            count += reproduced({"output": "wait"}, rows, simulated, 1)[1].alarming
        return count / 200

    assert alarms(1) <= 0.07
    assert alarms(1.8) >= 0.9
    noisy = lambda stock, rep: {"cost": rep.draw("demand", 7).sum() * rep.rng.gamma(10, 0.1)}  # noqa: E731
    luck = np.random.default_rng(1).gamma(10, 0.1, 20)
    books = (SALES.resample("7D").sum() * luck).rename("cost")
    tested = sba.backtest(bakery(simulate=noisy), origins=4, observed=books, **QUICKEST)
    assert "within the simulator's own noise" in tested.verdict


@pytest.mark.parametrize(
    ("changes", "options", "message"),
    [
        ({"sales": list(SALES)}, {}, "needs an input with dates"),
        ({}, {"origins": ["2025-01-09"]}, "3 observations before it"),
        ({}, {"origins": ["2025-05-22"]}, "draws 7 of 'demand', whose data has 4"),
        ({}, {"origins": ["May"]}, "must be a date"),
        ({}, {"origins": 0}, "origins"),
        ({}, {"origins": 200}, "room for only 124"),
        ({"baseline": None}, {"observed": SALES}, "needs baseline"),
        (
            {"family": sba.Poisson, "simulate": lambda _, rep: {"cost": len(rep.params["demand"])}},
            {},
            "draws no dated input",
        ),
    ],
)
def test_what_cannot_be_tested_is_refused(changes, options, message):
    with pytest.raises(sba.ProblemError, match=message):
        sba.backtest(bakery(**changes), **options | QUICK)


def test_resuming_repeats_nothing_and_notices_changed_data(tmp_path):
    calls = tmp_path / "calls"

    def simulate(stock, rep):
        if calls.stat().st_size == 80 and (tmp_path / "fail").exists():
            raise ValueError("the licence has run out")
        with calls.open("a") as file:
            file.write(".")
        return {"cost": cost(stock, rep.draw("demand", 7)).sum()}

    calls.write_text("")
    problem, out = bakery(simulate=simulate), tmp_path / "out"
    whole, needed = sba.backtest(problem, origins=3, **QUICK), calls.stat().st_size
    calls.write_text("")
    (tmp_path / "fail").touch()
    with pytest.raises(sba.RunError, match=r"(?s)at the origin 2025-05-12.*sba-ray resume"):
        sba.backtest(problem, origins=3, out=out, **QUICK)
    assert (sba.load(out).status, len(sba.load(out).table)) == ("stopped", 1)
    assert "Only 1 of 3 origins" in sba.load(out).verdict
    (tmp_path / "fail").unlink()
    with pytest.raises(sba.ProblemError, match="the data of 'demand'"):
        sba.resume(out, bakery(SALES + 1, simulate=simulate))
    with pytest.raises(sba.ProblemError, match="holds a backtest with seed 1"):
        sba.backtest(problem, origins=3, seed=2, out=out, **QUICK)
    grown = pd.concat([SALES, SALES[-7:].shift(7, "D")])
    resumed = sba.resume(out, replace(problem, inputs=bakery(grown).inputs))
    pd.testing.assert_frame_equal(resumed.table, whole.table)
    assert calls.stat().st_size <= needed + 10  # one task of 10, or its first replication again


FILE = """
import time
import numpy as np, pandas as pd, sba_ray as sba
sales = pd.Series(np.random.default_rng(0).poisson(20, 90), pd.date_range("2025-01-06", periods=90))
def simulate(stock, rep):
    time.sleep(0.004)
    return abs(stock - rep.draw("demand", 7)).sum() + rep.rng.random()
problem = sba.Problem(
    designs=[15, 20], baseline=15, names=["=old", "<b>new"], simulate=simulate, goal="min",
    inputs={"demand": sba.Input(sba.Series(), history=sales)}, simulation_budget=20,
)
"""


def test_a_killed_backtest_ends_on_ray_as_it_would_have_in_one_process(tmp_path):
    (file := tmp_path / "shop.py").write_text(FILE)
    out, settings = tmp_path / "out", ["--origins", 3, "--stages", 1, "--engine", "serial"]
    with subprocess.Popen(command("backtest", file, *settings, "--out", out)) as process:
        eventually(lambda: len(list(out.glob("origins/*"))) > 1)
        process.kill()
    whole = sba.backtest(file, origins=3, **QUICK)
    assert sba.load(out).status == "stopped"
    assert sba.resume(out, engine="ray", workers=2).to_dict() == whole.to_dict()
    page = sba.report(out).read_text()
    assert page.count("<svg") == 2
    assert "&lt;b&gt;new" in page
    exported = pd.read_csv(sba.export(out, tmp_path / "past.csv"))
    assert list(exported["real"]) == pytest.approx(list(whole.table["real"]))
