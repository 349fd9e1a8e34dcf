"""Designs and budgets that are changed in the course of a run."""

import shutil
from dataclasses import replace

import pytest
from support import ROOT, cli, depot, everything, shop

import sba_ray as sba

SERIAL = {"engine": "serial", "seed": 3}
MORE = [*depot().designs, {"vans": 2, "docks": 9}, {"vans": 2.9, "docks": 2}]


def test_added_designs_join_and_nothing_is_simulated_again(tmp_path):
    before = sba.run(shop(designs=[3, 4, 5], best=None), out=tmp_path, **SERIAL)
    outputs, observations = sba.load_outputs(tmp_path), sba.load_observations(tmp_path)
    after = sba.resume(tmp_path, shop(designs=[3, 4, 5, 20, 8], best=None), extend=True, more=5)
    assert (before.best, after.best, after.stages) == (5, 8, 15)
    assert sba.load_outputs(tmp_path).head(len(outputs)).equals(outputs)
    assert sba.load_observations(tmp_path).head(len(observations)).equals(observations)
    counts = sba.load_outputs(tmp_path)["design"].value_counts()
    assert counts[after.designs["design"]].tolist() == after.designs["replications"].tolist()
    assert counts.sum() == 5 * 4 + 15 * 12
    assert sba.load(tmp_path).best == 8


def test_a_new_budget_holds_from_now_on(tmp_path):
    sba.run(shop(), out=tmp_path, **SERIAL)
    inputs = shop().inputs
    inputs["store"] = replace(inputs["store"], batch=1)
    richer = shop(simulation_budget=100, budgets={"survey": lambda stage: 60}, inputs=inputs)
    spent = sba.resume(tmp_path, richer, extend=True, more=2).budgets["spent"]
    assert spent.tolist() == pytest.approx([10 * 12 + 200, 10 * 10 + 120, 10 * 5 + 2], abs=3)
    spent = sba.resume(tmp_path, replace(richer, simulation_budget=5), extend=True, more=2).budgets
    assert spent["spent"].tolist() == pytest.approx([330, 340, 54], abs=3)


@pytest.mark.parametrize("lookahead", [0, 2])
@pytest.mark.parametrize("question", [{}, {"goal": {"wait": "min"}, "constraints": {}}])
def test_an_extended_run_resumes_from_any_record(tmp_path, lookahead, question):
    whole, wider = tmp_path / "whole", depot(designs=MORE, simulation_budget=45, **question)
    sba.run(depot(**question), stages=3, out=whole, lookahead=lookahead, **SERIAL)
    first = len((whole / "journal.jsonl").read_text().splitlines())
    expected = everything(sba.resume(whole, wider, extend=True, more=4))
    lines = (whole / "journal.jsonl").read_text().splitlines(keepends=True)
    for end in range(first + 1, len(lines), 9):
        (cut := tmp_path / str(end)).mkdir()
        (cut / "journal.jsonl").write_text("".join(lines[:end]))
        assert everything(sba.resume(cut, wider)) == expected


def test_a_run_that_was_cut_short_is_extended_twice(tmp_path):
    sba.run(depot(), stages=3, out=tmp_path, lookahead=1, **SERIAL)
    lines = (tmp_path / "journal.jsonl").read_text().splitlines(keepends=True)
    for end in (2, 4, 8, len(lines) - 4):
        (tmp_path / "journal.jsonl").write_text("".join(lines[:end]))
        sba.resume(tmp_path, depot(designs=MORE[:-1]), extend=True)
        dearer = depot(designs=MORE, simulation_cost=[1] * 10 + [3])
        result = sba.resume(tmp_path, dearer, extend=True)
        assert result.designs["replications"].min() >= 10
        assert len(result.designs) == 11
    last = sba.load_outputs(tmp_path).query("name == 'wait'").iloc[-1]
    again = sba.replay(tmp_path, dearer, stage=last["stage"], replication=last["replication"])
    assert (last["design"], last["output"]) == (MORE[-1], again["wait"])


@pytest.mark.parametrize(
    ("changes", "extend", "message"),
    [
        ({"designs": MORE}, False, "use --extend"),
        ({"simulation_budget": 9}, False, "use --extend"),
        ({"designs": MORE[::-1]}, True, "earlier designs must come first"),
        ({"designs": MORE[:4]}, True, "earlier designs must come first"),
        ({"constraints": {"wait": sba.AtMost(9)}}, False, "constraints was"),
        ({"designs": MORE, "simulation_cost": 2}, True, "simulation_cost was"),
        ({"designs": MORE, "simulate": lambda d, rep: {}}, True, "accept-changes"),
    ],
)
def test_other_changes_are_refused_and_leave_the_run_as_it_was(tmp_path, changes, extend, message):
    sba.run(depot(), stages=1, out=tmp_path, **SERIAL)
    before = (tmp_path / "journal.jsonl").read_bytes()
    with pytest.raises(sba.ProblemError, match=message):
        sba.resume(tmp_path, depot(**changes), extend=extend)
    assert (tmp_path / "journal.jsonl").read_bytes() == before


def test_a_procedure_that_plans_ahead_refuses_in_time(tmp_path):
    sba.run(shop(), procedure="jba", out=tmp_path, **SERIAL)
    with pytest.raises(sba.ProblemError, match=r"jba .* cannot be extended"):
        sba.resume(tmp_path, shop(designs=range(6, 14)), extend=True)
    assert sba.resume(tmp_path, shop(), more=1).stages == 11


def test_a_version_1_run_is_extended_from_the_command_line(tmp_path):
    shutil.copytree(ROOT / "tests/fixtures/version-1", tmp_path, dirs_exist_ok=True)
    file = tmp_path / "problem.py"
    file.write_text(file.read_text().replace("6, 8)", "6, 8, 7)").replace("=20", "=30"))
    done = cli("resume", tmp_path / "run", "--problem", file, "--extend", "--more", 2)
    assert done.returncode == 0, done.stderr
    assert sba.load(tmp_path / "run").designs["stock"].tolist() == [4, 6, 8, 7]


@pytest.mark.parametrize(
    "changes", [{}, {"constraints": {"wait": sba.AtMost(9)}}, {"designs": MORE}]
)
def test_with_no_more_stages_nothing_is_simulated_or_bought(tmp_path, changes):
    sba.run(depot(), stages=6, out=tmp_path, lookahead=3, **SERIAL)
    path = tmp_path / "journal.jsonl"
    whole = path.read_text()
    path.write_text(whole[: whole.index('{"type":"outputs","stage":4')])  # as if it was killed
    outputs, observations = sba.load_outputs(tmp_path), sba.load_observations(tmp_path)
    result = sba.resume(tmp_path, depot(**changes), extend=True, more=0)
    assert (result.stages, result.status) == (3, "finished")
    assert sba.load_outputs(tmp_path).equals(outputs)
    assert sba.load_observations(tmp_path).equals(observations)
    later = sba.resume(tmp_path, depot(**changes))
    assert (later.stages > 3, len(later.designs)) == (True, len(depot(**changes).designs))
