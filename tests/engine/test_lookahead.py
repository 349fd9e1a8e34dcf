"""A run that sets its own look-ahead, on a simulated clock."""

import json
import re
import shutil

import numpy as np
import pytest
from benchmarks.clock import clocked
from support import bowl, cli, drive, everything, kiosk, shop

import sba_ray as sba
from sba_ray.engine.idleness import Idleness
from sba_ray.method.search import proposal
from sba_ray.store import journal
from sba_ray.store.standing import standing

pytestmark = pytest.mark.filterwarnings("ignore::sba_ray.SbaWarning")
AUTO = {"seed": 1, "lookahead": "auto"}


def test_skewed_times_keep_a_pool_busy_only_if_the_run_paces_itself():
    problem = kiosk(simulation_budget=32)
    paced, plain = (clocked(problem, 16, stages=60, **it) for it in (AUTO, {"seed": 1}))
    assert paced.busy(60) > 0.85 > 0.45 > plain.busy(60)
    assert plain.result.lookahead == 0
    assert len(paced.spans) == len(plain.spans)


@pytest.mark.parametrize("budget", [3, 8, 9])
def test_two_workers_with_equal_times_never_plan_ahead(budget):
    assert not clocked(kiosk(simulation_budget=budget), 2, lambda _: 1, **AUTO).result.lookahead


def test_it_follows_a_pool_that_grows_and_shrinks():
    def workers(now):
        return 24 if 150 < now < 180 else 1

    lags = clocked(
        kiosk(simulation_budget=6), workers, lambda _: 1, stages=170, **AUTO
    ).result.lookahead
    assert max(lags[:20]) == 0
    assert 3 <= max(lags) <= 4  # 4 stages of 6 fill the pool
    assert len(lags) < 160
    assert lags[-1] == 0


@pytest.mark.parametrize(
    ("problem", "options"),
    [
        (shop(), {"stages": 14}),
        (shop(), {"stages": 60, "loss": 0.15}),
        (kiosk(indifference=0.3), {"stages": 60, "guarantee": 0.95}),
        (bowl(), {"stages": 9}),
    ],
)
def test_the_seed_and_the_lookahead_repeat_a_run_as_its_journal_does(tmp_path, problem, options):
    first = clocked(problem, 24, out=tmp_path, **options, **AUTO).result
    assert max(first.lookahead) > 0
    assert (first.stages < options["stages"]) == (len(options) > 1)
    again = sba.run(problem, seed=1, lookahead=first.lookahead, engine="serial", **options)
    assert everything(again) == everything(first) == everything(sba.resume(tmp_path, problem))


def test_a_paced_run_that_is_cut_anywhere_goes_on_to_a_result_that_can_be_repeated(tmp_path):
    problem, whole = shop(), tmp_path / "whole"
    clocked(problem, 24, out=whole, **AUTO)
    lines = (whole / journal.JOURNAL).read_bytes().splitlines(keepends=True)
    for kept in np.random.default_rng(0).integers(40, len(lines), 3):
        shutil.copytree(whole, folder := tmp_path / str(kept))
        (folder / journal.JOURNAL).write_bytes(b"".join(lines[:kept]))
        finished = standing(folder, journal.header(folder)).finished
        assert (
            sba.resume(shutil.copytree(folder, f"{folder}-0"), problem, more=0).stages >= finished
        )
        resumed = sba.resume(folder, problem)
        again = sba.run(problem, seed=1, lookahead=resumed.lookahead, engine="serial")
        assert everything(again) == everything(resumed)


def test_resume_takes_a_lookahead_for_the_stages_to_come(tmp_path):
    sba.run(shop(), stages=2, seed=1, engine="serial", out=tmp_path)
    assert sba.resume(tmp_path, shop(), more=4, lookahead=2).lookahead == [0, 0, 0, 1, 2, 2, 0]
    assert sba.resume(tmp_path, shop(), more=1).lookahead[6] == 2
    assert sba.resume(tmp_path, shop(), more=2, lookahead="auto").lookahead[7:] == [0]


def test_the_command_takes_back_the_lookahead_that_it_prints():
    words = "run", "inventory-2", "--stages=4", "--seed=1", "--engine=serial", "--lookahead"
    assert "with seed 1 and --lookahead 0,1,2." in cli(*words, "0,1,2,2").stdout
    assert json.loads(cli(*words, "auto", "--json").stdout)["lookahead"] == 0


@pytest.mark.parametrize("given", ["often", -1, 1.5, [], [1, "2"], True])
def test_a_bad_lookahead_is_refused(given):
    with pytest.raises(sba.ProblemError, match="lookahead"):
        sba.Selection(shop(), lookahead=given)


def test_neither_a_large_pool_nor_a_large_lookahead_blinds_a_search():
    def loss(design):
        return (design["a"] - 3) ** 2 + (design["b"] - 2) ** 2

    space = sba.Space(a=sba.Between(0, 10), b=sba.Between(0, 5))
    problem = bowl(designs=space, simulate=lambda it, rep: loss(it) + rep.rng.normal())
    paced = clocked(problem, 500, stages=12, **AUTO).result
    for result in (paced, drive(problem, 12, lookahead=16).settled().result()):
        assert 0 < max(result.lookahead) <= 2
        assert result.lookahead[10] == 0  # its finalists are picked from all that it has run
        assert loss(result.best) < 0.1


def test_a_search_does_not_explore_again_where_a_trial_is_pending():
    space = sba.Space(a=sba.Between(0, 1), b=sba.Between(0, 1))
    hills = lambda it, rep: np.sin(9 * it["a"]) * np.cos(7 * it["b"])  # noqa: E731
    problem = bowl(designs=space, simulate=hills, deterministic=True, simulation_budget=16)
    selection, runner = sba.Selection(problem, stages=20, lookahead="auto"), sba.Runner(problem)
    while selection.stage < 3:
        selection.tell(map(runner.run, selection.ask().jobs))
    surface = selection._strategy.trail.surface
    first = proposal.explored(surface, 3, np.zeros((0, 2)), np.random.default_rng(0))
    second = proposal.explored(surface, 3, first, np.random.default_rng(0))
    assert len(second)
    assert np.linalg.norm(first[:, None] - second, axis=2).min() > 0.18


@pytest.mark.parametrize(("problem", "target"), [(shop(), {}), (kiosk(), {"confidence": 0.999})])
def test_buying_data_or_a_stop_halves_the_reach(problem, target):
    lags = clocked(problem, 500, stages=20, **target, **AUTO).result.lookahead
    assert max(lags) > 4
    assert all(lag <= stage / 2 for stage, lag in enumerate(lags, 1))


@pytest.mark.parametrize(
    ("pacing", "busy", "cause", "said"),
    [
        (False, 1, "stragglers", "75% of the time.*`resume` --lookahead auto"),
        (True, 1, "stragglers", "75% of the time.*Fewer --workers"),
        (False, 0, "data", "waiting for data"),
        (False, 9, "stragglers", ""),
    ],
)
def test_idle_workers_are_told_of_with_the_setting_that_helps(pacing, busy, cause, said):
    watch = Idleness(pacing, iter(range(999)).__next__)
    for _ in range(200):
        watch.add(3, busy, cause)
    assert len(watch.notes) == bool(said)
    assert re.search(said, "".join(watch.notes))
    watch.simulating = 150 * busy
    expected = {"simulating": 150 * busy, "planning": 50 * busy, "data": 0, "stragglers": 0}
    assert watch.record(4).seconds == expected | {cause: 600}
