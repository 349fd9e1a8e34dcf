"""The answers to questions on named outputs: in words, pictures, spreadsheets and studies."""

import csv

import numpy as np
import openpyxl
import pytest
from support import cli, depot, drive

import sba_ray as sba
from sba_ray import plots
from sba_ray.model.result import verdict

RICH = {"vectorized": True, "simulation_budget": 300, "budgets": {"survey": 300}}
NAMES = {"names": lambda d: f"{d['vans']}v{d['docks']}d"}
BOTH = {"goal": {"cost": "min", "wait": "min"}}
FORMULA = '=HYPERLINK("x") <script>'


def result_of(**question):
    return drive(depot(**RICH | NAMES | question), 12).result()


@pytest.mark.parametrize(
    ("question", "words"),
    [
        ({}, ["Choose 3v2d.", "4 appear to keep wait at most 11.5", "exact, since", "cost is 38,"]),
        ({"select": 2}, ["Choose these 2 designs: 3v2d, 3v3d."]),
        ({"select": 6}, ["Only 4 of the 6 designs asked for"]),
        (BOTH, ["among these 4 designs: 3v2d, 3v3d, 4v2d, 4v3d.", "Pareto set of cost and wait"]),
        (
            {"constraints": {"wait": sba.AtMost(5)}},
            ["No design is feasible. The nearest miss is 4v3d"],
        ),
        (
            {"constraints": {"wait": sba.AtMost(11)}, "budgets": {"survey": 0}},
            ["Too near the limit on wait to tell: 3v2d"],
        ),
    ],
)
def test_the_verdict_says_the_answer(question, words):
    result = result_of(**question)
    said = " ".join(verdict.sentences(result.summary))
    assert [each for each in words if each not in said] == []
    assert verdict.percent(result.confidence) in result._repr_html_()


def test_the_pictures_show_the_estimates():
    result = result_of(**BOTH)
    means = result.outputs.pivot(index=["vans", "docks"], columns="output", values="mean")
    mesh = plots.heat_map(result, "wait").axes[0].collections[0]
    assert mesh.get_array().ravel().tolist() == means["wait"].tolist()
    lines = plots.front(result).axes[0].lines
    (chosen,) = (line for line in lines if line.get_marker() == "D")
    assert chosen.get_xdata().tolist() == [38, 42, 48, 52]
    ax = plots.output(result, "wait", top=5).axes[0]
    assert [line.get_xdata()[0] for line in ax.lines if line.get_linestyle() == "--"] == [11.5]
    assert "4v3d" in [label.get_text() for label in ax.get_yticklabels()]
    with pytest.raises(sba.ProblemError, match=r"no output 'wiat'.*wait"):
        plots.output(result, "wiat")


@pytest.mark.parametrize("question", [BOTH, {"constraints": {"wait": sba.AtMost(1)}}])
def test_names_stay_text_everywhere(tmp_path, question):
    def simulate(design, rep):
        return usual(design, rep) | {FORMULA: rep.rng.random()}

    usual, names = depot().simulate, [f"{FORMULA}\x1b{i}" for i in range(9)]
    problem = depot(simulate=simulate, names=names, **question)
    result = sba.run(problem, stages=1, engine="serial", out=tmp_path)
    assert "<script>" not in sba.report(tmp_path).read_text() + result._repr_html_()
    assert cli("export", tmp_path, "--to", tmp_path / "out.xlsx").returncode == 0
    book = openpyxl.load_workbook(tmp_path / "out.xlsx")
    cells = [cell for sheet in book for row in sheet for cell in row]
    assert FORMULA in [cell.value for cell in cells]
    assert "f" not in {cell.data_type for cell in cells}
    files = list(sba.export(result, tmp_path / "tables").iterdir())
    texts = [text for it in files for row in csv.reader(it.read_text().split("\n")) for text in row]
    assert f"'{FORMULA}" in texts
    assert not any(text.startswith("=") for text in texts)


def test_long_names_give_way_to_the_levels_that_tell_designs_apart():
    result = result_of(names=lambda design: f"A depot by the river, set up as {design}, all year")
    ax = plots.output(result, top=9).axes[0]
    assert [label.get_text() for label in ax.get_yticklabels()][:2] == ["2, 1", "2, 2"]
    assert ax.get_ylabel() == "vans, docks"


def test_an_export_holds_the_result(tmp_path):
    result = result_of(select=2)
    with open(sba.export(result, tmp_path / "new" / "designs.csv")) as file:
        rows = list(csv.DictReader(file))
    assert [(row["design"], row["standing"]) for row in rows[:2]] == [
        ("3v2d", "chosen"),
        ("3v3d", "chosen"),
    ]
    waits = result.outputs.query("output == 'wait'").set_index("label")["high"]
    assert {row["design"]: float(row["wait high"]) for row in rows} == waits.to_dict()
    with pytest.raises(sba.ProblemError, match=r"must be an \.xlsx"):
        sba.export(result, tmp_path / "journal.jsonl")


@pytest.mark.parametrize("known", ["best", "true_means"])
def test_a_study_scores_the_whole_set(tmp_path, known):
    designs = depot().designs
    truth = {
        "best": [designs[4], designs[5]],
        "true_means": {
            "cost": [10 * d["vans"] + 4 * d["docks"] for d in designs],
            "wait": [24 / d["vans"] + 6 / d["docks"] for d in designs],
        },
    }
    problem = depot(select=2, stages=1, **{known: truth[known]})
    study = sba.study(problem, procedures=["sba-paired"], reps=12, engine="serial", out=tmp_path)
    right = [best == truth["best"] for best in study.choices["best"]]
    assert study.choices["correct"].tolist() == right
    assert 0 < study.final["pcs"].item() == np.mean(right) < 1
    assert sba.report(tmp_path).exists()


def test_a_heat_map_passes_over_a_factor_that_follows_from_the_first():
    problem = sba.Problem(
        designs=[{"a": a, "rest": 9 - a, "b": b} for a in range(4) for b in range(3)],
        simulate=lambda design, rep: design["a"] + design["b"] + rep.rng.random(),
        goal="min",
        simulation_budget=12,
    )
    ax = sba.plots.heat_map(sba.run(problem, stages=1, seed=1, engine="serial")).axes[0]
    assert (ax.get_ylabel(), ax.get_xlabel()) == ("a", "b")
