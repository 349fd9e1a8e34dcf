import shutil
from dataclasses import replace
from xml.etree import ElementTree

import pytest

import sba_ray as sba
from sba_ray.adapters.command.templates import filled
from sba_ray.model import home
from sba_ray.model.home import problem_folder

TRIPS = """<?xml version="1.0"?><trips xmlns="urn:example">
<trip road="main" delay="2"/><trip road="side" delay="5e1"/><trip road="side" delay="10"/>
<totals cost="7.5"><fuel> 3 </fuel><note>none</note></totals></trips>"""


@pytest.fixture(autouse=True)
def _as_if_in_a_problem_file_there(tmp_path, monkeypatch):
    monkeypatch.setattr(home, "problem_file", lambda: tmp_path / "problem.py")


def outputs(template, design=0, name="case.xml", words=None, **options):
    """Of a program whose output is its filled template."""
    (problem_folder() / "case.in").write_text(template)
    words = words or ["cp", name, "out.xml"]
    command = sba.Command(words, templates={name: "case.in"}, output="out.xml", **options)
    named = isinstance(options.get("xml"), dict)
    problem = sba.Problem(
        designs=[design],
        simulate=command,
        goal={next(iter(options["xml"])): "min"} if named else "min",
        inputs={"x": sba.Input(sba.Poisson(), history=[4, 4, 4, 8])},
        simulation_budget=1,
        initial_replications=2,
        retries=0,
    )
    sba.run(problem, stages=0, engine="serial", seed=1, out=(out := problem_folder() / "run"))
    found = sba.load_outputs(out).query("replication == 0")
    shutil.rmtree(out)
    return dict(zip(found["name"], found["output"], strict=True)) if named else found["output"][0]


def test_values_are_read_from_xml():
    expected = {
        "totals/@cost": 7.5,
        "//fuel": 3,
        "mean(trip[@road='side']/@delay)": 30,
        "sum(trip/@delay)": 62,
        "min(trip/@delay)": 2,
        "max(.//trip/@delay)": 50,
        "count(trip)": 3,
        "sum(crash/@cost)": 0,
    }
    assert outputs(TRIPS, xml={place: place for place in expected}) == expected
    assert outputs('<a b="4"/>', xml="@b") == 4


@pytest.mark.parametrize(
    ("document", "place", "said"),
    [
        (TRIPS, "trip/@delay", r"has 3 values at .* Put mean\(\)"),
        (TRIPS, "mean(roads/trip/@delay)", "nothing in out.xml is at .* from <trips>"),
        (TRIPS, "totals/note", "'none', not a finite number"),
        (TRIPS, "mean(trip/@dely)", "not a finite number"),
        (TRIPS[:-9], "totals/@cost", "cannot be read as XML"),
    ],
)
def test_xml_that_lacks_the_result_is_a_failure(document, place, said):
    with pytest.raises(sba.RunError, match=said):
        outputs(document, xml=place)


def test_a_template_has_the_design_the_fit_and_the_draws():
    assert outputs("{{ design.values * params.x.mean }}", {"values": 3}) == 15
    loop = "<a>{% for x in draws.x %}<b>{{ x }}</b>{% endfor %}</a>"
    assert outputs(loop, draws={"x": 17}, xml="count(b)") == 17


@pytest.mark.parametrize("encoding", ["UTF-8", "UTF-16", "ISO-8859-1", "windows-1251"])
def test_a_template_keeps_its_encoding(tmp_path, encoding):
    text = f'<?xml version="1.0" encoding="{encoding}"?>\r\n<a unit="°">{{{{ design }}}}</a>'
    (tmp_path / "case.in").write_bytes(text.encode(encoding))
    root = ElementTree.fromstring(filled(tmp_path / "case.in", "case", {"design": "Zoë & Юля"}))
    assert (root.get("unit"), root.text) == ("°", "Zoë & Юля")


def test_a_designs_text_stays_text(tmp_path):
    design, copy = '"/><b c="1"/>&{{ 7 }}', tmp_path / "copy"
    words = ["sh", "-c", f"cp case.xml {copy}; echo 1 > out.xml"]
    outputs('<a name="{{ design }}"/>', design, words=words)
    assert ElementTree.parse(copy).getroot().attrib == {"name": design}


@pytest.mark.parametrize(
    ("template", "options", "said"),
    [
        ("{{ desing }}", {}, "case.in cannot be filled: 'desing' is undefined"),
        ("\n{% for %}", {}, "case.in, line 2, cannot be filled"),
        ("1", {"name": "../case"}, "within the scratch folder"),
        ("1", {"xml": "median(a)"}, "median is not one of"),
        ("1", {"xml": "a["}, "cannot be read"),
        ("1", {"xml": "a", "field": "b"}, "only one of"),
    ],
)
def test_mistakes_are_named(template, options, said):
    with pytest.raises(sba.ProblemError, match=said):
        outputs(template, **options)


@pytest.mark.skipif(not shutil.which("sumo"), reason="it needs sumo")
def test_more_green_for_the_side_road_shortens_its_delay(monkeypatch):
    monkeypatch.undo()
    designs = [{"main": 45, "side": 8}, {"main": 20, "side": 18}]
    problem = replace(sba.load_problem("junction"), designs=designs, initial_replications=2)
    assert sba.run(problem, stages=0, engine="serial", seed=1).selected == designs[1:]
