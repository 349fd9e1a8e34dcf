"""What a simulator returns arrives whole: durations, missing values, rounding and names."""

import csv
import datetime
import json
import math

import numpy as np
import openpyxl
import pandas as pd
import pytest
from support import cli, everything

import sba_ray as sba
from sba_ray.method.judge.scoring import Truth

pytestmark = pytest.mark.filterwarnings("ignore::sba_ray.SbaWarning")


def problem(simulate, **changes):
    settings = {"designs": [1, 2], "goal": {"cost": "min"}, "simulation_budget": 20, "stages": 2}
    return sba.Problem(simulate=simulate, **settings | changes)


def run(*arguments, **options):
    return sba.run(*arguments, seed=1, engine="serial", **options)


@pytest.mark.parametrize(
    "value",
    [
        datetime.timedelta(seconds=90),
        pd.Timedelta(minutes=1.5),
        np.timedelta64(90 * 10**9, "ns"),
        np.timedelta64(90, "s"),
    ],
)
@pytest.mark.parametrize("form", [None, list, np.array, pd.Series])
def test_a_duration_counts_in_seconds(value, form):
    def simulate(design, rep):
        return form([value * design] * rep.count) if form else value * design

    result = run(problem(simulate, goal="min", vectorized=bool(form)))
    assert result.designs["mean"].tolist() == [90, 180]


def test_a_date_is_no_output():
    with pytest.raises(sba.RunError, match="Return a duration"):
        run(problem(lambda design, rep: np.datetime64("2030-01-01", "ns"), goal="min"))


@pytest.mark.parametrize("gap", [math.nan, None, np.ma.masked, pd.NA, pd.NaT, math.inf])
def test_an_undefined_output_stops_a_run_only_if_the_question_needs_it(gap):
    def simulate(design, rep):
        return {
            "cost": design + rep.rng.random(),
            "wait": gap if rep.rng.random() < 0.3 else design,
        }

    waits = run(problem(simulate)).outputs.query("output == 'wait'")
    assert (waits["mean"].tolist(), waits["missing"].min() > 0) == ([1, 2], True)
    with pytest.raises(
        sba.RunError, match=r"design [12] .* for 'wait'.* give the value that should"
    ):
        run(problem(simulate, constraints={"wait": sba.AtMost(3)}))


def test_a_masked_value_is_missing_in_a_vectorised_call():
    def simulate(design, rep):
        waits = np.ma.array(np.full(rep.count, 6.0), mask=rep.rng.random(rep.count) < 0.5)
        waits.data[waits.mask] = 0
        return {"cost": design, "wait": waits}

    waits = run(problem(simulate, vectorized=True)).outputs.query("output == 'wait'")
    assert waits["mean"].tolist() == [6, 6]
    with pytest.raises(sba.RunError, match="NaN for 'wait'"):
        run(problem(simulate, vectorized=True, goal={"wait": "min"}))


def test_a_mean_over_the_defined_replications_has_its_own_error():
    def simulate(design, rep):  # defined in a quarter of them, with a deviation of 2
        waits = np.where(rep.rng.random(rep.count) < 0.25, rep.rng.normal(5, 2, rep.count), np.nan)
        return {"cost": rep.rng.normal(size=rep.count), "wait": waits}

    result = run(problem(simulate, designs=[1], vectorized=True, simulation_budget=4000))
    row, total = result.outputs.iloc[1], result.designs["replications"][0]
    reach = 1.96 * 2 / math.sqrt(total - row["missing"])
    assert row["missing"] == pytest.approx(0.75 * total, rel=0.03)
    assert row["high"] - row["mean"] == pytest.approx(reach, rel=0.1)
    assert abs(row["mean"] - 5) < 1.5 * reach


def test_missing_values_are_stored_resumed_and_shown(tmp_path):
    def simulate(design, rep):
        wait = None if design["vans"] == 1 or rep.rng.random() < 0.3 else rep.rng.random()
        return {"cost": design["vans"] + rep.rng.random(), "wait": wait, "never": None}

    fleet = problem(simulate, designs=sba.grid(vans=[1, 2], docks=[1, 2]))
    run(fleet, stages=1, out=tmp_path)
    whole = sba.resume(tmp_path, fleet, stages=2)
    assert everything(whole) == everything(run(fleet)) == everything(sba.load(tmp_path))
    json.dumps(whole.to_dict(), allow_nan=False)
    assert whole.outputs["mean"].isna().sum() == 6
    assert whole.outputs["missing"].sum() == sba.load_outputs(tmp_path)["output"].isna().sum()
    assert "output 'never' has been undefined in every replication" in whole.warnings
    assert "undefined (" in sba.report(tmp_path).read_text()
    assert "wait missing" in sba.export(tmp_path, tmp_path / "designs.csv").read_text()
    assert cli("report", tmp_path).returncode == 0


@pytest.mark.parametrize(("parts", "limit"), [([0.1, 0.2], 0.3), ([0.1, 0.2, -0.3], 0)])
def test_rounding_does_not_break_a_limit(parts, limit):
    prices = {"small": [-1], "fitting": parts, "dear": [2]}

    def simulate(design, rep):  # summed in any order, so that the last bits vary
        cost = sum(rep.rng.permutation(prices[design]))
        return {"flow": list(prices).index(design) + rep.rng.normal(0, 0.01), "cost": cost}

    truth = {"flow": [0, 1, 2], "cost": list(map(sum, prices.values()))}
    asked = {"goal": {"flow": "max"}, "constraints": {"cost": sba.AtMost(limit)}}
    pumps = problem(simulate, designs=list(prices), true_means=truth, **asked)
    result = run(pumps)
    assert (result.best, result.confidence > 0.99) == ("fitting", True)
    assert Truth(pumps).accepts([1])


@pytest.mark.parametrize(("second", "front"), [(0.3, [0]), (0.3 - 1e-9, [1, 0])])
def test_rounding_does_not_put_a_design_on_the_front(second, front):
    def simulate(i, rep):
        return {"cost": [0.1 + 0.2, second][i], "wait": 3 + 6 * i + rep.rng.normal(0, 0.1)}

    both = problem(simulate, designs=[0, 1], goal={"cost": "min", "wait": "min"})
    assert run(both).selected == front


def test_every_name_and_level_survives_in_tables_and_exports(tmp_path):
    factors = {"staff": [4, 6], "cap": [None, 5], "label": ["red"], "design_label": ["blue"]}

    def simulate(design, rep):
        return {"cost": design["staff"] + rep.rng.random(), "staff": 1, "cost low": 2, "design": 3}

    names = ["Köln", "north\uffff", "c", "d"]
    result = run(problem(simulate, designs=sba.grid(**factors), names=names))
    assert {"red", "blue", "Köln", None} <= set(result.designs.iloc[0, 1:])
    assert result.designs["cap"].tolist() == [None, 5, None, 5]
    axes = sba.plots.heat_map(result).axes[0]
    assert [tick.get_text() for tick in axes.get_xticklabels()] == ["5", "None"]

    data = sba.export(result, tmp_path / "designs.csv").read_bytes()
    assert data.startswith(b"\xef\xbb\xbf")
    header, *rows = csv.reader(data.decode("utf-8-sig").splitlines())
    assert len(set(header)) == len(header) == 3 + 4 + 5 * 4 + 1
    assert {row[header.index("cap")] for row in rows} == {"", "5"}
    sheet = openpyxl.load_workbook(sba.export(result, tmp_path / "all.xlsx"))["designs"]
    assert {"Köln", "north\\uffff"} < {cell.value for cell in sheet["A"]}
