import json
import resource
import signal
import time
from types import SimpleNamespace

import numpy as np
import pytest
from support import everything, poisson, shop

import sba_ray as sba
from sba_ray.engine import recording
from sba_ray.method.plan import Allocation
from sba_ray.store import files, locks

SERIAL = {"engine": "serial", "seed": 1}


def test_a_journal_cut_anywhere_resumes_to_the_same_result(tmp_path):
    problem = shop()
    expected = everything(sba.run(problem, stages=4, out=tmp_path / "whole", lookahead=1, **SERIAL))
    content = (tmp_path / "whole/journal.jsonl").read_bytes()
    for cut in range(content.index(b"\n") + 1, len(content), 397):
        (folder := tmp_path / str(cut)).mkdir()
        (folder / "journal.jsonl").write_bytes(content[:cut])
        assert everything(sba.resume(folder, problem, engine="serial")) == expected
        assert len(sba.load_outputs(folder)) == 6 * 4 + 4 * 12


@pytest.mark.parametrize("procedure", ["sba-paired", "sba", "equal", "dd-ocba:points=3"])
def test_extending_equals_running_longer(tmp_path, procedure):
    options = {"procedure": procedure, **SERIAL}
    sba.run("quadratic-given", stages=5, out=tmp_path, **options)
    sba.resume(tmp_path, stages=7)
    extended = sba.resume(tmp_path, more=2)
    assert everything(extended) == everything(sba.run("quadratic-given", stages=9, **options))
    assert everything(sba.load(tmp_path)) == everything(extended)


def test_a_last_record_that_lacks_only_its_line_end_is_kept(tmp_path):
    sba.run(shop(), stages=1, out=tmp_path, **SERIAL)
    path = tmp_path / "journal.jsonl"
    whole = path.read_bytes()
    path.write_bytes(whole.rstrip())
    sba.resume(tmp_path, shop())
    assert path.read_bytes().startswith(whole)


def test_a_full_disk_stops_the_run_resumably(tmp_path):
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    handler = signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    expected = sba.run(shop(), stages=40, **SERIAL)

    def fill(stage):  # no file may grow beyond this from now on
        resource.setrlimit(resource.RLIMIT_FSIZE, (20_000 if filling else limits[0], limits[1]))
        return 12

    filling, problem = [True], shop(simulation_budget=fill)
    try:
        with pytest.raises(sba.RunError, match=r"cannot write .*journal.jsonl"):
            sba.run(problem, stages=40, out=tmp_path, **SERIAL)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        signal.signal(signal.SIGXFSZ, handler)
    filling.clear()
    assert everything(sba.resume(tmp_path, problem)) == everything(expected)


def test_raw_outputs_and_observations_are_those_of_the_run(tmp_path):
    result = sba.run(shop(), procedure="sba", out=tmp_path, **SERIAL)
    outputs = sba.load_outputs(tmp_path)
    assert outputs.groupby("design")["output"].mean().tolist() == pytest.approx(
        result.designs["mean"]
    )
    means = sba.load_observations(tmp_path).groupby("input")["value"].mean()
    assert means["web"] == pytest.approx(result.inputs["params"][0]["mean"])
    for row in outputs.sample(5, random_state=0).itertuples():
        place = {"stage": row.stage, "replication": row.replication}
        assert sba.replay(tmp_path, shop(), **place) == row.output


def test_overwriting_and_a_second_writer_are_refused(tmp_path):
    sba.run(shop(), stages=1, out=tmp_path, **SERIAL)
    before = (tmp_path / "journal.jsonl").read_bytes()
    with pytest.raises(sba.ProblemError, match="already holds a run"):
        sba.run(shop(), out=tmp_path, **SERIAL)
    with locks.claimed(tmp_path), pytest.raises(sba.ProblemError, match="in use"):
        sba.resume(tmp_path, shop())
    with pytest.raises(sba.ProblemError, match="has reached 1"):
        sba.resume(tmp_path, shop(), stages=0)
    assert (tmp_path / "journal.jsonl").read_bytes() == before


@pytest.mark.parametrize(
    ("damage", "words"),
    [
        (lambda lines: [*lines[:4], "{oops", *lines[4:]], "damaged at line 5"),
        (lambda lines: [lines[0].replace('"version":', '"version":9')], "needs a newer"),
        (lambda lines: [it.replace('"row":0', '"row":"0"') for it in lines], r"line 8 .*\$\.row"),
        (lambda lines: ["a,b"], "does not begin with a header"),
        (lambda lines: [line for line in lines if '"plan","stage":1' not in line], "replayed"),
    ],
)
def test_a_damaged_journal_is_refused(tmp_path, damage, words):
    sba.run(shop(), stages=2, out=tmp_path, **SERIAL)
    path = tmp_path / "journal.jsonl"
    path.write_text("\n".join(damage(path.read_text().splitlines())) + "\n")
    with pytest.raises(sba.ProblemError, match=words):
        sba.resume(tmp_path, shop(), engine="serial")


MODEL = "RATES = {'late': 2.0}\ndef cost(x): return RATES['late'] * x\n"
PROBLEM = """
from functools import partial
import model
import sba_ray as sba
BASE = 7
WEIGHTS = [1, BASE]
def simulate(x, rep, extra):
    return model.cost(x) * WEIGHTS[0] + rep.draw("x")  # a comment
problem = sba.Problem(
    designs=[1, 2], simulate=partial(simulate, extra=[5]), goal="min", simulation_budget=4,
    inputs={"x": sba.Input(sba.Poisson(), lambda n, rng: rng.poisson(3, n), batch=2)},
)
if __name__ == "__main__":
    sba.run(problem, stages=1)
"""


@pytest.mark.parametrize(
    ("edit", "refusal"),
    [
        (("# a comment", ""), None),
        (("stages=1", "stages=50"), None),
        (("[1, 2], sim", "[1, 3], sim"), "designs was"),
        (("budget=4", "budget=5"), "simulation_budget was 4 and is now 5"),
        (("sba.Poisson", "sba.Normal"), "family was"),
        (("+ rep", "- rep"), "simulate.*accept"),
        (("WEIGHTS = [1", "WEIGHTS = [3"), "simulate.*accept"),
        (("BASE = 7", "BASE = 8"), "simulate.*accept"),
        (("extra=[5]", "extra=[6]"), "simulate.*accept"),
        (("2.0", "2.25"), "simulate.*accept"),
        (("poisson(3", "poisson(4"), "source.*accept"),
    ],
)
def test_a_changed_problem_is_refused_and_a_cosmetic_change_is_not(tmp_path, edit, refusal):
    def write(*change):
        (tmp_path / "model.py").write_text(MODEL.replace(*change))
        (tmp_path / "p.py").write_text(PROBLEM.replace(*change))

    write("", "")
    sba.run(tmp_path / "p.py", stages=1, out=tmp_path / "run", **SERIAL)
    write(*edit)
    if refusal:
        with pytest.raises(sba.ProblemError, match=refusal):
            sba.resume(tmp_path / "run", more=1)
    if not refusal or "accept" in refusal:
        assert sba.resume(tmp_path / "run", more=1, accept_changes=bool(refusal)).stages == 2
        assert sba.resume(tmp_path / "run", more=1).stages == 3


def test_retries_and_time_outs_use_the_same_streams():
    cost, calls = shop().simulate, []

    def flaky(level, rep):
        output = cost(level, rep)
        calls.append(level)
        if len(calls) == 5:
            time.sleep(60)
        return 1 / 0 if len(calls) % 7 == 0 else output

    def source(n, rng):
        values = rng.poisson(2, n)
        calls.append(None)
        return values if calls.count(None) != 2 else 1 / 0

    inputs = dict(shop().inputs) | {"store": sba.Input(sba.Poisson(), source, batch=5)}
    shaky = sba.run(shop(simulate=flaky, timeout=0.5, inputs=inputs), **SERIAL)
    assert everything(shaky) == everything(sba.run(shop(), **SERIAL))


def test_a_run_with_no_folder_is_kept_when_it_fails():
    inputs = dict(shop().inputs)
    broken = [True]
    inputs["store"] = sba.Input(
        sba.Poisson(),
        lambda n, rng, start: 1 / 0 if start > 20 and broken else poisson(2)(n, rng),
        batch=5,
        retries=0,
    )
    with pytest.raises(sba.RunError, match="the source of 'store' failed") as caught:
        sba.run(shop(inputs=inputs), **SERIAL)
    folder = str(caught.value).split()[-1]
    assert (sba.load(folder).status, sba.load(folder).stages) == ("stopped", 3)
    broken.clear()
    assert everything(sba.resume(folder, shop(inputs=inputs))) == everything(
        sba.run(shop(), **SERIAL)
    )


def test_a_deadline_ends_the_run_with_an_answer():
    sba.run(shop(), **SERIAL)  # compiles
    result = sba.run(shop(), stages=10**9, deadline="1s", **SERIAL)
    assert result.status == "deadline"
    assert result.designs["replications"].sum() == 24 + 12 * result.stages


def test_costs_can_be_measured_in_seconds(tmp_path):
    def simulate(design, rep):
        time.sleep(design)
        return rep.rng.normal()

    problem = sba.Problem(
        designs=[0.001, 0.02],
        simulate=simulate,
        goal="min",
        simulation_cost="seconds",
        simulation_budget=0.1,
        initial_replications=3,
    )
    result = sba.run(problem, stages=5, procedure="equal", out=tmp_path, **SERIAL)
    seconds = sba.load_outputs(tmp_path).query("stage > 0")["seconds"].sum()
    assert result.budgets["spent"][0] == pytest.approx(seconds)
    assert result.designs["replications"].is_monotonic_decreasing
    assert everything(sba.resume(tmp_path, problem)) == everything(result)


def test_a_late_plan_of_a_search_is_no_longer_than_an_early_one():
    def written(designs):
        replications, probes = np.zeros((2, designs), np.int64)
        replications[[1, -2]], probes[-1] = (4, 6), 3
        plan = Allocation(np.zeros(0, np.int64), replications, probes)
        selection = SimpleNamespace(planned=5, allocation=plan, lags=[0])
        return json.loads(files.json_line(recording.of_plan(selection)))

    late = written(5000)
    assert (late["among"], late["running"]) == (5000, [1, 4998, 4999])
    assert (late["replications"], late["probes"]) == ([4, 6, 0], [0, 0, 3])
    assert written(4)["replications"] == [0, 4, 6, 0]


def test_records_and_fields_of_a_later_release_are_passed_over(tmp_path):
    expected = everything(sba.run(shop(), stages=2, out=tmp_path, **SERIAL))
    path = tmp_path / "journal.jsonl"
    later = path.read_text().replace('"time":', '"later":[1],"time":')
    path.write_text(later + '{"type":"later"}\n')
    assert everything(sba.resume(tmp_path, shop())) == expected
