import json
from dataclasses import replace

import flow_line as experiment
import numpy as np
import pytest
from support import cli, drive, everything, shop

import sba_ray as sba
from sba_ray.model.result import designs, tables, verdict


def crowd(**changes):
    settings = {"goal": "max", "simulation_budget": 1000, "stages": 12}
    return sba.Problem(
        designs=sba.grid(a=range(40), b=range(30)),
        simulate=lambda d, rep: rep.rng.normal() * (1 + d["b"] % 3) - abs(d["a"] - 7) - d["b"],
        **settings | changes,
    )


def test_the_pilot_shrinks_to_the_budget_unless_it_was_asked_for():
    assert drive(crowd(), 0).state.simulation.outputs.max() == 2
    assert crowd().pilot(200) == shop(initial_replications=10).pilot(0) == 10
    asked = sba.Selection(crowd(initial_replications=12))
    assert "the pilot of 14,400 replications takes more than all the stages" in asked.warnings[0]
    assert not sba.Selection(crowd()).warnings


@pytest.mark.parametrize(
    ("count", "budget", "stages", "pilot"),
    [(200, 40, 5, 2), (200, 200, 20, 5), (200, 200, 100, 10), (12, 1, 1, 10), (40, 400, 3, 10)],
)
def test_the_pilot_fits_the_budget_at_any_number_of_designs(count, budget, stages, pilot):
    problem = replace(crowd(), designs=crowd().designs[:count], simulation_budget=budget)
    assert problem.pilot(stages) == pilot
    assert replace(problem, initial_replications=10).pilot(stages) == 10


def test_designs_in_columns_give_the_same_result_report_and_export(tmp_path, monkeypatch):
    def made(name):
        result = sba.run(crowd(), seed=1, engine="serial", stages=3, out=tmp_path / name)
        loaded = sba.load(tmp_path / name)
        assert everything(loaded) == everything(result)
        assert json.loads(json.dumps(result.to_dict())) == loaded.to_dict()
        page = sba.report(tmp_path / name).read_text()
        return loaded, [
            everything(loaded),
            verdict.sentences(loaded.summary),
            tables.of_result(loaded.summary),
            [each.to_dict() for each in (loaded.designs, loaded.outputs)],
            [loaded.shortlist, loaded.contenders],
            sba.export(loaded, tmp_path / f"{name}.csv").read_text(),
            page[page.index("<table>") : page.index("</table>")],
        ]

    _, in_rows = made("rows")
    monkeypatch.setattr(designs, "MANY_DESIGNS", 1000)
    result, in_columns = made("columns")
    assert isinstance(result.summary["designs"], designs.Columns)
    assert in_columns == in_rows


@pytest.mark.parametrize("vectorized", [False, True])
def test_outputs_that_share_a_record_are_those_of_their_own_tasks(tmp_path, vectorized):
    def simulate(level, rep):
        return level * rep.draw("web") + rep.rng.random(rep.count if vectorized else None)

    problem = shop(simulate=simulate, vectorized=vectorized, simulation_budget=40)
    sba.run(problem, seed=3, engine="serial", out=tmp_path, stages=4)
    assert '"size":[' in (tmp_path / "journal.jsonl").read_text()
    selection, runner, rows = sba.Selection(problem, seed=3), sba.Runner(problem), []
    while selection.stage < 4:
        plan = selection.ask()
        for task in plan.tasks:
            for at, value in enumerate(runner.run(task).values):
                design = problem.designs[task.design]
                rows.append([plan.stage, task.row + at, design, value, task.start + at])
        selection.tell(map(runner.run, plan.jobs))
    assert sba.load_outputs(tmp_path).to_numpy()[:, :5].tolist() == rows


@pytest.mark.parametrize(("total", "best"), [(20, 5.7761), (45, 14.1499), (128, 41.6582)])
def test_the_flow_line_has_its_published_throughput(total, best):
    line = dict(enumerate(experiment.BEST[total]))
    assert experiment.throughput(line) == pytest.approx(best, abs=5e-5)


def test_the_flow_line_is_simulated_near_its_throughput_and_alike_side_by_side():
    problem = replace(experiment.flow_line(6, 400, scored=True), stages=3)
    quick, plain = experiment.selected(problem, 5), drive(problem, 3, seed=5)
    assert everything(quick.result()) == everything(plain.result())
    means = drive(replace(problem, initial_replications=500), 0).state.averages.means
    assert means == pytest.approx(np.array(problem.true_means), rel=0.04)


def test_the_flow_line_is_bundled():
    done = cli("run", "flow-line", "--stages", 3, "--engine", "serial", "--seed", 1, "--json")
    result = json.loads(done.stdout)
    assert len(result["designs"]) == 3249
    assert experiment.throughput(result["best"]) > 5.7
