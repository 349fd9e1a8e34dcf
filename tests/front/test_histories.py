"""Rows that are added to a history in the course of a run."""

import numpy as np
import pytest
from support import everything, kiosk

import sba_ray as sba
from sba_ray.front import run_contents
from sba_ray.model import bounds

pytestmark = pytest.mark.filterwarnings("ignore::sba_ray.SbaWarning")
SERIAL = {"engine": "serial", "seed": 1, "stages": 2}
DEMAND = np.random.default_rng(0).normal(np.repeat([10, 20], [30, 90]), 2).round(3)


@pytest.fixture(params=["memory", "table"])
def shop(request, tmp_path):
    """A problem whose history is these values. The best stock is their median."""

    def made(values):
        (path := tmp_path / "past.csv").write_text("\n".join(map(str, ["x", *values])))
        history = list(values) if request.param == "memory" else sba.Table(path, "x")
        return sba.Problem(
            designs=[10, 20],
            simulate=lambda stock, rep: abs(stock - rep.draw("demand", 20)).mean(),
            goal="min",
            inputs={"demand": sba.Input(sba.Empirical(), history=history)},
            simulation_budget=20,
        )

    return made


def test_added_rows_are_taken_in_once_and_get_a_stage(shop, tmp_path):
    out = tmp_path / "run"
    assert sba.run(shop(DEMAND[:30]), out=out, **SERIAL).best == 10
    assert sba.resume(out, shop(DEMAND[:50]), extend=True).stages == 3
    result = sba.resume(out, shop(DEMAND), extend=True, more=5)
    assert (result.best, result.inputs["observations"][0], result.inputs["spent"][0]) == (
        20,
        120,
        0,
    )
    assert everything(sba.resume(out, shop(DEMAND), extend=True)) == everything(result)
    observations = sba.load_observations(out)
    assert observations["value"].tolist() == DEMAND.tolist()
    assert observations["stage"].value_counts().to_dict() == {-1: 30, 2: 20, 3: 70}
    assert run_contents.read(out).inputs["demand"].values.tolist() == DEMAND.tolist()


def interrupt(out, end):
    """Leave the journal as a kill in the last stage would, or with the `end` that a stop adds."""
    lines = (out / "journal.jsonl").read_text().splitlines(keepends=True)
    (out / "journal.jsonl").write_text("".join(lines[:-2]) + end)


@pytest.mark.parametrize("end", ["", '{"type":"end","status":"stopped","stage":1}\n'])
def test_a_requeue_gives_the_undisturbed_result_and_says_what_it_leaves_out(shop, tmp_path, end):
    out = tmp_path / "run"
    undisturbed = sba.run(shop(DEMAND[:30]), out=out, **SERIAL)
    interrupt(out, end)
    with pytest.warns(sba.SbaWarning, match="has 90 more observations.*--extend"):
        result = sba.resume(out, shop(DEMAND))
    assert everything(result) | {"warnings": []} == everything(undisturbed) | {"warnings": []}
    assert "90 more" in sba.load(out).warnings[0]
    assert sba.resume(out, shop(DEMAND), extend=True).inputs["observations"][0] == 120


@pytest.mark.parametrize(
    "options", [{}, {"extend": True}, {"accept_changes": True}, {"more": 1}, {"stages": 2}]
)
def test_any_other_resume_takes_the_rows_in(shop, tmp_path, options):
    out = tmp_path / "run"
    sba.run(shop(DEMAND[:30]), out=out, **SERIAL)
    if options:
        interrupt(out, "")
    result = sba.resume(out, shop(DEMAND), **options)
    assert (result.stages, result.inputs["observations"][0]) == (3, 120)
    assert sba.load_observations(out)["value"].tolist() == DEMAND.tolist()


def test_a_confident_run_does_not_stop_on_outputs_that_predate_the_rows(shop, tmp_path):
    out = tmp_path / "run"
    before = sba.run(shop(DEMAND[:30]), out=out, confidence=0.9, **SERIAL)
    after = sba.resume(out, shop([*DEMAND[:30], 10.5]), extend=True)
    assert (before.status, after.stages) == ("confident", before.stages + 1)


def test_with_no_more_stages_the_stage_is_left_for_later(shop, tmp_path):
    out = tmp_path / "run"
    sba.run(shop(DEMAND[:30]), out=out, **SERIAL)
    result = sba.resume(out, shop(DEMAND), extend=True, more=0)
    assert (result.stages, result.inputs["observations"][0]) == (2, 120)
    assert sba.resume(out, shop(DEMAND)).stages == 3


@pytest.mark.parametrize(("shop", "lookahead"), [("memory", 0), ("table", 2)], indirect=["shop"])
def test_it_resumes_to_the_same_result_from_any_later_record(shop, tmp_path, lookahead):
    out, path = tmp_path / "run", tmp_path / "run/journal.jsonl"
    sba.run(shop(DEMAND[:30]), out=out, lookahead=lookahead, **SERIAL)
    first = len(path.read_text().splitlines())
    expected = everything(sba.resume(out, shop(DEMAND), extend=True, more=3))
    lines = path.read_text().splitlines(keepends=True)
    for end in range(first + 1, len(lines), len(lines) // 12):
        path.write_text("".join(lines[:end]))
        assert everything(sba.resume(out, shop(DEMAND), extend=True)) == expected


@pytest.mark.parametrize("rows", [[9, *DEMAND[1:]], DEMAND[:29], [*DEMAND, "inf"]])
def test_other_changes_are_refused_and_leave_the_run_as_it_was(shop, tmp_path, rows):
    out = tmp_path / "run"
    sba.run(shop(DEMAND[:30]), out=out, **SERIAL)
    before = (out / "journal.jsonl").read_bytes()
    with pytest.raises(sba.ProblemError, match=r"the history of 'demand' (has changed|cannot be)"):
        sba.resume(out, shop(rows), extend=True)
    assert (out / "journal.jsonl").read_bytes() == before


@pytest.mark.parametrize("shop", ["memory"], indirect=True)
def test_accepting_one_change_does_not_accept_the_next(shop, tmp_path):
    out = tmp_path / "run"
    sba.run(shop(DEMAND[:30]), out=out, **SERIAL)
    sba.resume(out, shop(DEMAND[1:31]), accept_changes=True)
    assert "keeps the old one" in sba.resume(out, shop(DEMAND[1:31])).warnings[0]
    with pytest.raises(sba.ProblemError, match="has changed"):
        sba.resume(out, shop(DEMAND[2:32]))


CUT = bounds.records(np.arange(1.0, 9), np.arange(8) % 3 == 2)


@pytest.mark.parametrize(
    ("family", "rows"),
    [
        (sba.Categorical(["a", "b"]), list("abbaabab")),
        (sba.MultivariateNormal(), DEMAND[:16].reshape(8, 2)),
        (sba.Arrivals(30), [sorted(DEMAND[: n + 1]) for n in range(8)]),
        (sba.Empirical(), [["ab"[n % 2], n / 2] for n in range(8)]),
        (sba.Weibull(), CUT),
    ],
)
def test_every_form_of_observation_can_be_added(tmp_path, family, rows):
    def problem(count):
        inputs = {"x": sba.Input(family, history=rows[:count])}
        simulate = lambda design, rep: design + np.size(rep.draw("x"))  # noqa: E731
        return kiosk(simulate=simulate, inputs=inputs)

    sba.run(problem(5), out=tmp_path / "grown", **SERIAL)
    grown = sba.resume(tmp_path / "grown", problem(8), extend=True)
    whole = sba.run(problem(8), out=tmp_path / "whole", **SERIAL)
    assert grown.inputs["observations"].equals(whole.inputs["observations"])
    grown, whole = (sba.load_observations(tmp_path / it) for it in ("grown", "whole"))
    assert grown.drop(columns="stage").equals(whole.drop(columns="stage"))


def test_rows_are_taken_in_on_ray_as_in_one_process(tmp_path):
    def problem(count):
        inputs = {"x": sba.Input(sba.Normal(), history=DEMAND[:count])}
        return kiosk(simulate=lambda level, rep: abs(level - rep.draw("x")), inputs=inputs)

    results = []
    for engine in ("serial", "ray"):
        sba.run(problem(30), out=tmp_path / engine, **SERIAL)
        options = {"extend": True, "more": 2, "engine": engine}
        results.append(everything(sba.resume(tmp_path / engine, problem(40), **options)))
    assert results[0] == results[1]
    assert results[1]["inputs"][0]["params"]["mean"] == pytest.approx(
        DEMAND[30:40].mean(), abs=0.3
    )  # a step
