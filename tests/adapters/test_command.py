"""`Command` passes what it says to a real program, reads its result, and leaves nothing behind."""

import dataclasses
import json
import pickle
import runpy
import shutil
import sys
import tempfile
from pathlib import Path

import psutil
import pytest

import sba_ray as sba
from sba_ray.engine.simulator import Simulator

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="the programs are shell scripts")


def sh(script, *arguments, **options):
    return sba.Command(["sh", "-c", script, "sh", *arguments], **options)


def problem_of(simulate, design=3, **settings):
    inputs = {
        "demand": sba.Input(sba.Poisson(), history=[2, 3, 7]),
        "lead time": sba.Input(sba.Exponential(), history=[1.0, 2.0]),
    }
    settings = {"simulation_budget": 1, "retries": 0} | settings
    return sba.Problem(designs=[design], simulate=simulate, goal="min", inputs=inputs, **settings)


def first_task(problem):
    selection, runner = sba.Selection(problem, procedure="equal"), sba.Runner(problem)
    selection.tell(map(runner.run, selection.ask().jobs))
    return selection.ask().tasks[0].part(0, 1)


def replicate(simulate, design=3, **settings):
    problem = problem_of(simulate, design, **settings)
    return sba.Runner(problem).run(first_task(problem))


def result(simulate, design=3, **settings):
    return replicate(simulate, design, **settings).values.item()


def failure(simulate, **settings):
    with pytest.raises(sba.RunError) as caught:
        result(simulate, **settings)
    return str(caught.value)


@pytest.fixture
def scratch(tmp_path, monkeypatch):
    (tmp_path / "scratch").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "scratch"))
    return tmp_path / "scratch"


@dataclasses.dataclass
class Layout:
    servers: int
    speeds: tuple


@pytest.mark.parametrize(
    ("design", "argument", "passed"),
    [
        (3, "--level={design}", "--level=3"),
        ("a b; $(c) '*'", "{design}", "a b; $(c) '*'"),
        ("{seed}", "{design}", "{seed}"),
        ({"s": 1, "S": 9}, "{design.s},{design[S]}", "1,9"),
        (Layout(2, (0.5, 1e-7)), "{design.servers} {design.speeds.1}", "2 1e-07"),
        (Layout(2, (0.5,)), "{design}", '{"servers": 2, "speeds": [0.5]}'),
        (3, "{params.demand.mean}", "4.0"),
        (3, "{params[lead time].mean:.3f}", "1.500"),
        (3, "{{design}} ${design} {print $1} {}", "{design} ${design} {print $1} {}"),
        (3, 2.5, "2.5"),
    ],
)
@pytest.mark.filterwarnings("ignore::sba_ray.SbaWarning")
def test_arguments_arrive_as_written(design, argument, passed, tmp_path):
    command = sh('printf %s "$1" > "$KEPT"; echo 0', argument, env={"KEPT": tmp_path / "kept"})
    result(command, design)
    assert (tmp_path / "kept").read_text() == passed


@pytest.mark.parametrize(
    ("script", "arguments", "options"),
    [
        ("cat", [], {}),
        ("cat", ["{design}"], {"stdin": True}),
        ('echo "$1"', ["{json}"], {}),
        ('cat "$1"', ["{input}"], {}),
        ("cat in/case.json", [], {"input": "in/case.json"}),
    ],
)
def test_json_arrives_by_every_route(script, arguments, options, tmp_path):
    kept = tmp_path / "kept"
    result(sh(f'{script} > "$KEPT"; echo 0', *arguments, env={"KEPT": kept}, **options))
    assert json.loads(kept.read_text()) == {
        "design": 3,
        "params": {"demand": {"mean": 4.0}, "lead time": {"mean": 1.5}},
        "seed": result(lambda design, rep: rep.seed),
    }


def test_a_pattern_keeps_the_sign_and_any_name_can_be_passed():
    assert result(sh("echo gain: -4.5", pattern=r"gain:.*?([\d.]+)")) == -4.5
    command = sh("echo $1", "{params[wait [min] {1}].mean}")
    inputs = {"wait [min] {1}": sba.Input(sba.Poisson(), history=[1, 3])}
    problem = sba.Problem(
        designs=[1], simulate=command, goal="min", inputs=inputs, simulation_budget=1
    )
    assert sba.check(problem).designs[0]["outputs"] == [2, 2]
    with pytest.warns(sba.SbaWarning, match="left for a shell"):
        sh("echo 1", "price=${design}")


def test_only_the_inputs_that_are_passed_count_as_read():
    assert replicate(sh("echo 0", "{design}", "{seed}")).read == ()
    assert replicate(sh("echo 0", "{params[lead time].mean}")).read == (1,)
    assert replicate(sh("echo 0")).read == (0, 1)


@pytest.mark.parametrize(
    ("script", "options"),
    [
        ("echo 1; echo ' 12.5 '; echo; echo 7 >&2", {}),
        (r"printf '\357\273\277+1.25D1\r\n'", {}),
        (r"printf '\377 10%%\r12.5'", {}),
        ("yes noise | head -c 3000000 | tee /dev/stderr; echo; echo 12.5", {}),
        ("echo 1; echo 12.5 > out/cost", {"output": "out/cost"}),
        ("echo 12.5 > {output}", {}),
        ("echo cost=1 n=2; echo cost=12.5 n=3; echo done", {"pattern": r"cost=(\S+)"}),
        ("echo cost=1.25e1 s", {"pattern": r"cost=([\d.]+)"}),
        ("echo cost=12.5.", {"pattern": r"cost=(\d+)"}),
        ("echo 'cost: 12.5 s'", {"pattern": r".*(\d+) s"}),
        ("echo row,7,12.5,3", {"pattern": r"row,\d,([\d.]+),"}),
        ("echo cost=-3; echo cost=+12.5; echo cost=pending", {"pattern": r"cost=(-?\d+)"}),
        ("""echo '{"cost": 1}'; echo '{"cost": 12.5}'""", {"field": "cost"}),
        (r"""printf 'log\n{\n "sum": {\n  "cost": 12.5}\n}'""", {"field": "sum.cost"}),
    ],
)
def test_the_result_is_found(script, options):
    assert result(sh(script, **options)) == 12.5


@pytest.mark.parametrize(
    ("script", "options", "message"),
    [
        ("echo 1; exit 3", {}, "exited with status 3"),
        ("echo 1; kill -TERM $$", {}, "killed by signal SIGTERM"),
        ("true", {}, "standard output is empty"),
        ("echo nan", {}, "'nan', not a finite number"),
        ("echo 1_000", {}, "'1_000', not a finite number"),
        ("echo cost: 4", {}, "field= or pattern="),
        ("yes 1 | tr -d '\n' | head -c 2000000", {}, "one huge line"),
        ("echo 1", {"output": "cost"}, "did not write cost"),
        ("echo 1", {"pattern": "cost=(.*)"}, "nothing in its standard output matches"),
        ("echo cost=1; echo cost=-Inf", {"pattern": r"cost=([\d.]+)"}, "'-Inf', not a finite"),
        ("echo 'f = 1'; echo 'f = ******'", {"pattern": r"f =\s*(?P<f>\d+)"}, "'******', not a"),
        ("echo cost=1,234.5", {"pattern": r"cost=([\d.]+)"}, "'1,234.5', not a finite"),
        ("echo cost=0.12-105", {"pattern": r"cost=([\d.]+)"}, "'0.12-105', not a finite"),
        ("echo 1", {"field": "cost"}, "does not end with a JSON object"),
        ("""echo '{"costs": 1}'""", {"field": "cost"}, "did you mean 'costs'"),
        ("""echo '{"cost": null}'""", {"field": "cost"}, "not a finite number"),
    ],
)
def test_a_failure_names_its_cause(script, options, message):
    assert message in failure(sh(script, **options))


def test_a_failure_shows_the_end_of_standard_error():
    said = failure(sh(r"seq 1000 >&2; printf '\033[31mno licence\033[0m' >&2; exit 1"))
    lines = [*map(str, range(982, 1001)), "no licence"]
    assert said.endswith("its standard error ended:\n    " + "\n    ".join(lines))


@pytest.mark.parametrize("encoding", ["UTF-8", "UTF-16", "ISO-8859-1"])
def test_what_is_printed_reads_the_same_in_any_encoding(encoding, tmp_path):
    text = f'<?xml version="1.0" encoding="{encoding}"?><a><trip road="Süd"/></a>'
    (printed := tmp_path / "printed").write_bytes(text.encode(encoding))
    assert result(sh('cat "$1"', printed, xml="count(trip[@road='Süd'])")) == 1
    assert failure(sh('cat "$1" >&2; exit 1', printed)).endswith(f"ended:\n    {text}")


def test_a_program_that_cannot_start(tmp_path):
    program = tmp_path / "model"
    assert "'no-such-model' was not found" in failure(sba.Command(["no-such-model"]))
    program.write_text("echo 1\n")
    assert "is not executable" in failure(sba.Command([program]))
    program.chmod(0o755)
    assert "needs a #! line" in failure(sba.Command([program]))


@pytest.mark.parametrize(
    ("ending", "options", "settings"),
    [("echo 1", {}, {}), ("wait", {"timeout": 0.5}, {}), ("wait", {}, {"timeout": 0.5})],
)
def test_nothing_is_left_behind(ending, options, settings, scratch):
    name = f"sleeper-in-{scratch}"
    script = f"mkdir d; touch d/f; chmod 500 d; sh -c 'sleep 60; :' $NAME & {ending}"
    command = sh(script, env={"NAME": name}, **options)
    if ending == "wait":
        assert "timed out after 0.5 s" in failure(command, **settings)
    else:
        assert result(command) == 1
    assert not [p for p in psutil.process_iter(["cmdline"]) if name in (p.info["cmdline"] or ())]
    assert not list(scratch.iterdir())


def test_each_replication_starts_in_an_empty_folder():
    command = sh("ls -A | wc -l; touch left")
    assert [result(command), result(command)] == [0, 0]


def test_a_retry_gets_the_same_seed(tmp_path):
    script = 'echo $1 >> "$SEEN"; [ $(wc -l < "$SEEN") -eq 3 ] && echo 1'
    assert result(sh(script, "{seed}", env={"SEEN": tmp_path / "seen"}), retries=2) == 1
    assert len(set((tmp_path / "seen").read_text().split())) == 1


def test_files_and_identity_follow_the_folder(tmp_path):
    first, second = tmp_path / "first", tmp_path / "second"
    (first / "data").mkdir(parents=True)
    (first / "data/rate").write_text("41")
    (first / "model.py").write_text("import sys; print(int(open(sys.argv[1][7:]).read()) + 1)")
    (first / "problem.py").write_text(
        "import sys, pathlib, sba_ray as sba\n"
        "model = pathlib.Path(__file__).with_name('model.py')\n"
        "command = sba.Command([sys.executable, model, '--rate=data/rate', 'data'], timeout=60)"
    )
    command = runpy.run_path(str(first / "problem.py"))["command"]
    assert command.files == ("model.py", "data/rate")

    shutil.move(first, second)
    problem = problem_of(pickle.loads(pickle.dumps(command)))
    assert Simulator(problem.simulation, second).run(first_task(problem)).values == [42]
    moved = runpy.run_path(str(second / "problem.py"))["command"]
    expected = "Command(['{python}', 'model.py', '--rate=data/rate', 'data'], stdin=True)"
    assert repr(command) == repr(moved) == expected


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        ("./model {design}", {}, "needs a list"),
        ([], {}, "needs a list"),
        (["model", None], {}, "must be text, a path or a number"),
        (["model", "{desing}"], {}, r"did you mean \{design\}"),
        (["model", "{seed.low}"], {}, "cannot read the placeholder"),
        (["model"], {"stdin": "case.json"}, "stdin must be True or False"),
        (["model"], {"env": {"A=B": "1"}}, "env must be a dict"),
        (["model"], {"output": "../cost"}, "within the scratch folder"),
        (["model"], {"input": Path("/case")}, "within the scratch folder"),
        (["model"], {"field": "a", "pattern": "(b)"}, "not both"),
        (["model"], {"field": 1}, "field must be text"),
        (["model"], {"pattern": "cost"}, "needs one group"),
        (["model"], {"pattern": "("}, "cannot be read"),
        (["model"], {"timeout": 0}, "timeout must be a positive number"),
    ],
)
def test_a_bad_command_is_refused(arguments, options, message):
    with pytest.raises(sba.ProblemError, match=message):
        sba.Command(arguments, **options)


@pytest.mark.parametrize(
    ("argument", "design", "settings", "message"),
    [
        ("{params.demnd.mean}", 3, {}, "did you mean 'demand'"),
        ("{params.demand.rate}", 3, {}, "choose from 'mean'"),
        ("{design.2}", (1, 2), {}, "its length is 2"),
        ("{design:.2f}", "wide", {}, "cannot be filled"),
        ("{design}", object(), {}, "cannot pass"),
        ("{design}", 3, {"vectorized": True}, "remove vectorized=True"),
    ],
)
def test_a_command_that_does_not_suit_its_problem_is_refused(argument, design, settings, message):
    problem = problem_of(sh("echo 0", argument), design, **settings)
    task = first_task(problem)._replace(size=2)
    with pytest.raises(sba.ProblemError, match=message):
        sba.Runner(problem).run(task)


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({}, {"a": 1, "all.b": 2.5, "ok": 1}),
        ({"field": ["a", "all.b"]}, {"a": 1, "all.b": 2.5}),
        ({"field": {"a": "all.b"}}, {"a": 2.5}),
        ({"pattern": {"a": r"a=(\S+)", "c": r"c=(\S+)"}}, {"a": 7, "c": -3e-2}),
    ],
)
def test_a_program_gives_named_outputs(options, expected):
    script = """echo a=7 c=-3e-2; echo '{"a": 1, "all": {"b": 2.5}, "ok": true, "by": "me"}'"""
    problem = dataclasses.replace(problem_of(sh(script, **options)), goal={"a": "min"})
    outputs = sba.Runner(problem).run(first_task(problem))
    assert dict(zip(outputs.names, outputs.values[0], strict=True)) == expected
