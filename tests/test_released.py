"""What was released keeps working. fixtures/interface-*.json list what that was."""

import inspect
import json
import pkgutil
import subprocess
import sys

import numpy as np
import pytest
import typer
from support import ROOT, drive, shop

import sba_ray as sba
from sba_ray._moved import MOVED

RELEASES = {
    file.stem: json.loads(file.read_text())
    for file in sorted(ROOT.glob("tests/fixtures/interface-*.json"))
}


@pytest.mark.parametrize(
    ("release", "path"), [(name, path) for name, it in RELEASES.items() for path in it["names"]]
)
def test_a_name_keeps_its_path_members_and_arguments(release, path):
    thing, name = pkgutil.resolve_name(path), path.partition(":")[2]
    if name in sba.__all__:
        assert thing is getattr(sba, name)
    for member, then in RELEASES[release]["names"][path].items():
        found = getattr(thing, member) if member else thing
        if then is not None:
            now = [[p.name, p.kind.name] for p in inspect.signature(found).parameters.values()]
            by_place = [each for each in then if each[1] == "POSITIONAL_OR_KEYWORD"]
            assert now[: len(by_place)] == by_place
            assert {name for name, _ in then} <= {name for name, _ in now}


@pytest.mark.parametrize("release", RELEASES)
def test_every_command_keeps_its_flags(release):
    commands = typer.main.get_command(pkgutil.resolve_name("sba_ray.front.cli:app")).commands
    for name, flags in RELEASES[release]["flags"].items():
        assert set(flags) <= {flag for option in commands[name].params for flag in option.opts}


@pytest.mark.parametrize("old", MOVED)
def test_an_old_path_gives_the_module_itself(old):
    assert pkgutil.resolve_name(f"{old}:") is pkgutil.resolve_name(f"{MOVED[old]}:")


def test_the_node_still_runs_under_its_old_name():
    words = [sys.executable, "-m", "sba_ray.engine.node", "--help"]
    assert "--head-for" in subprocess.check_output(words, text=True)


def test_a_procedure_that_builds_on_the_old_paths_runs():
    from sba_ray.method.comparison import VARIANCE
    from sba_ray.method.procedures.paired import SbaPaired

    class Wary(SbaPaired):
        def compare(self, state):
            now = super().compare(state)
            table = now.table.copy()
            table[:, VARIANCE] *= 100
            return now._replace(table=table)

    usual, wary = (drive(shop(), 5, procedure=p).doubt() for p in (SbaPaired, Wary))
    assert np.allclose(wary.variances[:, 0], 100 * usual.variances[:, 0])


def test_the_doubt_in_an_answer_under_a_limit_keeps_its_released_form():
    problem = sba.Problem(
        designs=[1, 2, 3],
        simulate=lambda size, rep: {"cost": size + rep.rng.normal(), "wait": 4 - size},
        goal={"cost": "min"},
        constraints={"wait": sba.AtMost(2.5)},
        simulation_budget=9,
    )
    selection = drive(problem, 2)
    doubt, claims = selection.doubt(), selection.state.answer.claims
    gaps, lows, highs = doubt.gaps()
    assert gaps == pytest.approx([-1, 0, 1])
    assert ((lows <= gaps) & (gaps <= highs)).all()
    assert doubt.contenders(0.5).tolist() == [False, True, False]
    assert len(doubt.threats) == len(doubt.variances) == len(claims.margin)
    assert not selection.scrutiny.void()
