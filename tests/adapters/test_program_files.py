"""What a separate program reads and writes: templates, draws, XML paths and its own folder."""

import json
import math
import os
import tomllib
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest
import yaml

import sba_ray as sba
from sba_ray.adapters.command.templates import filled

pytestmark = pytest.mark.filterwarnings("ignore::sba_ray.SbaWarning")

TEXTS = [
    "plain",
    "no",
    "3",
    "",
    'R&D <"1">',
    "it's",
    "a: b # c",
    "back\\slash",
    "two\nlines",
    "Köln",
]
OTHERS = [True, False, np.True_, 3, 1e-05, 1e22, -2.5, [1, True, "a"], {"k": [0.00001]}]


def written(tmp_path, name, template, value):
    (tmp_path / "case.in").write_text(template)
    return filled(tmp_path / "case.in", name, {"design": {"v": value}}).decode()


@pytest.mark.parametrize(
    ("name", "template", "read", "more"),
    [
        ("a.json", '{"u": "x", "v": {{ design.v }}}', json.loads, [*OTHERS, None]),
        ("a.cfg", '{\n  "v": {{ design["v"] }},\n  "w": 1\n}', json.loads, [*OTHERS, None]),
        ("a.json", '{"v": "{{ design.v }}"}', json.loads, []),
        ("a.yml", "u: it's\nv: {{ design.v }} # note", yaml.safe_load, [*OTHERS, None, -math.inf]),
        ("a.yaml", 'v: "{{ design.v }}"', yaml.safe_load, []),
        ("a.toml", "v = {{ design.v }}\n", tomllib.loads, [*OTHERS, math.inf]),
        ("a.sumocfg", '<a v="{{ design.v }}"/>', lambda text: ElementTree.XML(text).attrib, []),
        (
            "a.xml",
            "<v>{{ design.v }}</v>",
            lambda text: {"v": ElementTree.XML(text).text or ""},
            [],
        ),
    ],
)
def test_a_value_reads_back_as_itself(tmp_path, name, template, read, more):
    for value in [*TEXTS, *more]:
        assert read(written(tmp_path, name, template, value))["v"] == value


@pytest.mark.parametrize(
    ("name", "template", "text"),
    [
        ("a.json", "[{{ '%.2f'|format(3) }}, {{ design.v|tojson }}]", '[3.00, "a b"]'),
        (
            "a.json",
            "{% set n = '1, 2' %}[{{ n }}, {{ 'true' if design.v else 0 }}]",
            "[1, 2, true]",
        ),
        ("a.yaml", "v: run-{{ design.v }}\nw: 'x {{ design.v }}'", "v: run-a b\nw: 'x a b'"),
        ("a.xml", '<a v="{{ design.v == 1 }}"/>', '<a v="false"/>'),
        ("a.py", "v = {{ design.v == 1 }}", "v = False"),
    ],
)
def test_what_a_template_spells_for_itself_is_left(tmp_path, name, template, text):
    assert written(tmp_path, name, template, "a b") == text


def test_a_value_that_the_format_lacks_is_refused(tmp_path):
    with pytest.raises(
        sba.ProblemError, match=r"template case\.in cannot be filled: XML has no None"
    ):
        written(tmp_path, "a.xml", '<a v="{{ design.v }}"/>', None)


def run(simulate, **changes):
    settings = {"designs": [1, 2], "goal": "min", "simulation_budget": 2, "initial_replications": 2}
    problem = sba.Problem(simulate=simulate, deterministic=True, **settings | changes)
    return sba.run(problem, stages=0, seed=1, engine="serial")


@pytest.mark.parametrize(
    ("log", "columns", "group", "lines"),
    [
        ("a,1.5,7\na,2.5,7\nb,1.5,7\nb,2.5,7", "x", "day", "1.5\n2.5\n\n"),
        ("a,1.5,7\nb,1.5,7", ["x", "n"], None, "1.5,7\n"),
    ],
)
def test_the_draws_file_keeps_groups_and_whole_numbers(tmp_path, log, columns, group, lines):
    (tmp_path / "log.csv").write_text(f"day,x,n\n{log}\n")
    copy = ["sh", "-c", f'cp "$0" {tmp_path}/seen; echo 1', "{draws.x}"]
    data = sba.Input(sba.Empirical(), history=sba.Table(tmp_path / "log.csv", columns, group=group))
    run(sba.Command(copy, draws={"x": 2}), inputs={"x": data})
    assert (tmp_path / "seen").read_text() == 2 * lines


def lost(path, **changes):
    report = '<r xmlns="urn:x" cost="1"><trip delay="4" road="a"/><crashes/></r>'
    program = sba.Command(["echo", report], xml={"cost": "@cost", "lost": path})
    result = run(program, goal={"cost": "min"}, **changes)
    return result.outputs["mean"][1], " ".join(result.warnings)


def test_a_path_that_never_matches_is_named():
    for path in ("sum(r/trip/@delay)", "sum({urn:x}trip/@delay)"):
        assert lost(path) == (4, "")
    with pytest.raises(sba.RunError, match=r"'sum\(trips/@delay\)'.*did you mean 'trip'"):
        lost("sum(trips/@delay)")
    for path in ("sum(trip[@road='b']/@delay)", "count(crashes/crash)"):
        said = f"output 'lost' has been 0 in every replication. Check that {path!r} matches"
        assert said in lost(path)[1]
    mean, said = lost("mean(car/@delay)")
    assert math.isnan(mean)
    assert "undefined in every replication. Check that 'mean(car/@delay)' matches" in said
    with pytest.raises(sba.RunError, match=r"'mean\(car/@delay\)'.*The question needs this output"):
        lost("mean(car/@delay)", constraints={"lost": sba.AtMost(1)})


def test_a_programs_null_is_a_missing_value():
    program = sba.Command(["echo", '{"cost": {design}, "wait": null}'])
    assert run(program, goal={"cost": "min"}).outputs["missing"].tolist() == [0, 2, 0, 2]


FILES = {
    "model.py": "import sys, rates, pathlib\nhere = pathlib.Path(__file__).parent\n"
    "print(rates.RATE + int((here / (sys.argv[1] + '.txt')).read_text()))",
    "rates.py": "import tariff\nRATE = tariff.BASE",
    "tariff.py": "BASE = 1",
    "van.txt": "1",
    "bike.txt": "2",
    "sales.csv": "units\n1\n2\n3\n",
    "problem.py": "import sba_ray as sba\n"
    "problem = sba.Problem(designs=['van', 'bike'], goal='min',"
    "simulate=sba.Command(['{python}', 'model.py', '{design}']), simulation_budget=1, stages=0, "
    "initial_replications=2, deterministic=True, "
    "inputs={'x': sba.Input(sba.Poisson(), sba.Table('sales.csv', 'units'), batch=1)})",
}


@pytest.fixture
def folder(tmp_path):
    for name, text in FILES.items():
        (tmp_path / name).write_text(text)
    return tmp_path


def test_resume_notices_an_edit_to_what_a_program_may_read(folder):
    def resumed(edited, more, **options):
        with open(folder / edited, "a") as file:
            file.write(more)
        with pytest.warns(sba.SbaWarning) as caught:
            sba.resume(folder / "run", **options)
        return " ".join(str(it.message) for it in caught if "changed" in str(it.message))

    sba.run(folder / "problem.py", engine="serial", out=folder / "run")
    assert resumed("sales.csv", "4\n") == resumed("problem.py", "\n# a note") == ""
    assert "van.txt changed since" in resumed("van.txt", "\n")
    (folder / "tariff.py").write_text("BASE = 1.0")
    with pytest.raises(sba.ProblemError, match=r"has changed since .*: the file tariff\.py"):
        sba.resume(folder / "run")
    assert resumed("tariff.py", "", accept_changes=True) == resumed("tariff.py", "") == ""


def test_where_links_are_refused_a_program_gets_copies(folder, monkeypatch):
    def refuse(*_):
        raise PermissionError("a required privilege is not held")

    monkeypatch.setattr(Path, "symlink_to", refuse)
    monkeypatch.setattr(os, "link", refuse)
    (folder / ".tables").mkdir()  # hidden, so the snapshot has no copy
    (folder / ".tables/base").write_text("40")
    read = (
        "import pathlib\nBASE = int((pathlib.Path(__file__).parent / '.tables/base').read_text())"
    )
    (folder / "tariff.py").write_text(read)
    assert sba.run(folder / "problem.py", engine="serial").designs["mean"].tolist() == [41, 42]


def test_where_links_are_refused_only_what_is_spoken_of_is_copied_from_above(tmp_path, monkeypatch):
    def refuse(*_):
        raise PermissionError("a required privilege is not held")

    monkeypatch.setattr(Path, "symlink_to", refuse)
    (home := tmp_path / "model").mkdir()
    (tmp_path / "rates").mkdir()
    for name in ("film.mp4", "rates/now.txt"):
        (tmp_path / name).write_text("7")
    (home / "model.py").write_text(
        "import pathlib\nabove = pathlib.Path(__file__).parents[1]\n"
        "print(10 * int((above / 'rates/now.txt').read_text()) + len(list(above.iterdir())))"
    )
    (home / "problem.py").write_text(
        "import sba_ray as sba\nprogram = sba.Command(['{python}', '-S', 'model.py'])\n"
        "problem = sba.Problem(designs=[1], simulate=program, goal='min', simulation_budget=1)"
    )
    assert sba.run(home / "problem.py", stages=0, engine="serial").designs["mean"][0] == 72
