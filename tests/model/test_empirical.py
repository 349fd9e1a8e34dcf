"""What `Empirical` takes and what it draws."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import drive, everything, no_family

import sba_ray as sba

FORMS = {
    "numbers": [1.5, 2.5, 4.0],
    "whole numbers": [1, 2, 7],
    "text": ["a", "bb", "ccc"],
    "rows": [[1.0, 10.0], [2.0, 20.0], [3.0, 30.0]],
    "rows with text": [["a", 1.0], ["b", 2.0], ["c", 3.0]],
    "equal groups": [[[1.0, 2.0], [3.0, 4.0]], [[5.0, 6.0], [7.0, 8.0]], [[9.0, 0.0], [1.0, 1.0]]],
    "groups": [[1.0], [2.0, 3.0], [4.0, 5.0, 6.0]],
    "groups of rows": [[[1.0, 2.0]], [[3.0, 4.0], [5.0, 6.0]], [[7.0, 8.0]]],
    "groups of text": [["a"], ["b", "c"], ["d"]],
    "groups of rows with text": [[["a", 2.0]], [["b", 4.0], ["c", 6.0]], [["d", 8.0]]],
}


def plain(drawn):
    return (
        [plain(each) for each in drawn]
        if isinstance(drawn, list)
        else np.array(drawn, object).tolist()
    )


def problem(history, simulate, family=None, **settings):
    inputs = {"x": sba.Input(family or sba.Empirical(), history=history, as_given=True)}
    settings = {"designs": [0, 1], "goal": "min", "simulation_budget": 20} | settings
    return sba.Problem(simulate=simulate, inputs=inputs, **settings)


def draws(history, size, *, vectorized=False, **settings):
    """What each call of the simulator drew, for each design."""
    seen = {0: [], 1: []}

    def simulate(design, rep):
        seen[design].append(rep.draw("x", size))
        return rep.rng.random(rep.count) if vectorized else rep.rng.random()

    drive(problem(history, simulate, vectorized=vectorized, **settings), 0)
    return seen


@pytest.mark.parametrize("form", FORMS)
def test_observations_are_drawn_whole_and_in_their_own_form(form):
    data = FORMS[form]
    singles = draws(data, None, initial_replications=30)[0]
    assert sorted(map(repr, data)) == sorted({repr(plain(each)) for each in singles})
    several, block = draws(data, 4)[0][0], draws(data, (2, 4), vectorized=True)[0][0]
    ragged = form.startswith("groups")
    assert type(several) is type(block) is (list if ragged else np.ndarray)
    assert (len(several), len(block), len(block[0]), len(block[0][0])) == (4, 10, 2, 4)
    assert all(plain(each) in data for each in [*several, *block[9][1]])


def test_every_observation_is_as_likely_as_any_other():
    (drawn,) = draws(np.arange(50), 2000, vectorized=True)[0]
    assert stats.chisquare(np.bincount(drawn.ravel(), minlength=50)).pvalue > 0.01


@pytest.mark.parametrize("vectorized", [False, True])
@pytest.mark.parametrize("form", ["rows", "groups"])
def test_designs_share_their_draws_and_cannot_spoil_them(form, vectorized):
    seen = {0: [], 1: []}

    def simulate(design, rep):
        drawn = rep.draw("x", 2 + design)
        rows = drawn[0] if vectorized else drawn
        seen[design].append(plain(rows[:2]))
        for row in rows:
            row[:] = -1
        return np.ones(rep.count) if vectorized else 1

    drive(problem(FORMS[form], simulate, vectorized=vectorized), 0)
    assert seen[0] == seen[1]
    assert all(row in FORMS[form] for rows in seen[0] for row in rows)


def test_a_stage_draws_from_the_observations_that_it_was_planned_with():
    data = sba.Input(
        sba.Empirical(), lambda n, rng, start: np.arange(start, start + n), batch=10, as_given=True
    )
    growing = sba.Problem(
        designs=[0],
        simulate=lambda design, rep: rep.draw("x", 300).max(),
        goal="min",
        inputs={"x": data},
        simulation_budget=2,
    )
    selection, runner, tasks = sba.Selection(growing), sba.Runner(growing), []
    for _ in range(6):
        plan = selection.ask()
        selection.tell(map(runner.run, plan.jobs))
        tasks += plan.tasks
    largest = [0] * 5
    for task in tasks:
        again = runner.run(pickle.loads(pickle.dumps(task)))
        largest[task.stage] = max(largest[task.stage], again.values.max())
    assert largest == [9, 9, 19, 29, 39]


def test_a_dataframe_is_its_rows_and_text_can_be_asked_for():
    frame = pd.DataFrame({"kind": ["a", "b"], "size": [1, 2]})
    assert {tuple(row) for row in draws(frame, None)[0]} == {("a", 1), ("b", 2)}
    assert set(draws([101, "K1A"], None, family=sba.Empirical(text=True))[0]) == {"101", "K1A"}


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ([[1, 2], []], r"\[\] is outside the support"),
        ([[], []], r"\[\] is outside the support"),
        ([[1, 2], [3, np.inf, 4]], "inf is outside"),
        ([[1, np.nan], [2]], "nan is outside"),
        ([[1, None], [2]], "None is neither a number nor text"),
        ([1, "n/a", 2], "in value 2, 'n/a' is not a number"),
        ([[[1, 2], [3]], [[4, 5]]], "the rows of a group differ in length"),
        ([[[1, 2]], [[1, 2, 3], [4, 5, 6]]], "may differ only in length"),
        ([1, [2, 3]], "may differ only in length"),
        (np.array(["2024-01-01"] * 2, "datetime64[D]"), "is a date"),
        (np.ma.masked_equal([[[1, 2]], [[3, -999]]], -999), "masked"),
    ],
)
def test_bad_data_is_refused_by_its_cause(data, message):
    with pytest.raises(sba.ProblemError, match=f"input 'x': .*{message}"):
        draws(data, None)


@pytest.mark.filterwarnings("ignore::sba_ray.SbaWarning")
def test_a_batch_of_another_kind_is_refused_and_the_run_can_go_on(tmp_path):
    def source(n, rng, start):
        return ["a"] * n if start > 10 and not (tmp_path / "mended").exists() else rng.random(n)

    inputs = {"x": sba.Input(sba.Empirical(), source, batch=5)}
    settings = {"designs": [1, 2], "goal": "min", "simulation_budget": 5, "inputs": inputs}
    slipping = sba.Problem(simulate=lambda d, rep: d * rep.draw("x"), **settings)
    with pytest.raises(sba.ProblemError, match="input 'x': the text 'a' is mixed with the number"):
        sba.run(slipping, stages=4, engine="serial", out=tmp_path / "run")
    (tmp_path / "mended").touch()
    assert sba.resume(tmp_path / "run", slipping).inputs["observations"].tolist() == [30]


def test_a_single_value_is_simulated_with_a_warning():
    result = drive(problem([4, 4, 4], lambda d, rep: d + rep.draw("x")), 3).result()
    assert result.designs["mean"].tolist() == [4, 5]
    assert "All the observations are the same" in result.warnings[-1]


def test_it_has_no_parameters_to_read_and_takes_no_data():
    with pytest.raises(sba.ProblemError, match=r"no parameters. Use rep.draw\('x'\)"):
        drive(problem([1, 2], lambda d, rep: rep.params["x"]["mean"]), 0)
    with pytest.raises(sba.ProblemError, match="history="):
        sba.Empirical([1, 2, 3])


@pytest.mark.parametrize("procedure", ["sba-paired", "sba", "equal", "jba"])
def test_every_procedure_but_the_grid_serves_every_form(procedure):
    result = drive(no_family(designs=[5, 18, 40]), 12, procedure=procedure).result()
    assert result.best == 18
    with pytest.raises(sba.ProblemError, match="dd-ocba cannot put 'x', which is Empirical"):
        sba.Selection(problem([1, 2], min), procedure="dd-ocba")


@pytest.mark.filterwarnings("ignore::sba_ray.SbaWarning")
@pytest.mark.parametrize("lookahead", [0, 2])
def test_a_run_that_is_cut_anywhere_resumes_to_the_same_result(tmp_path, lookahead):
    options = {"stages": 8, "seed": 2, "engine": "serial", "lookahead": lookahead}
    whole = everything(sba.run(no_family(), out=tmp_path, **options))
    lines = (tmp_path / "journal.jsonl").read_bytes().splitlines(keepends=True)
    for kept in np.random.default_rng(lookahead).integers(3, len(lines), 3):
        (tmp_path / "journal.jsonl").write_bytes(b"".join(lines[:kept]))
        assert everything(sba.resume(tmp_path, no_family())) == whole
