"""A separate program is handed draws."""

import numpy as np
import pytest
from support import drive

import sba_ray as sba

INPUTS = {
    "size": sba.Input(sba.Empirical(), history=[1.5, 4]),
    "till": sba.Input(sba.Empirical(), history=[["a,b", 1], ['c "d"', 2]]),
    "calls": sba.Input(sba.Arrivals(9), history=[[1, 2], [], [3, 4, 5]]),
    "life": sba.Input(sba.Weibull(), history=[1, 2, 4]),
    "rate": sba.Input(sba.Beta(), history=[0.1, 0.2, 0.4]),
}
SIZES = {"size": 5, "till": 2, "calls": 3, "life": 4}


def problem(simulate):
    settings = {"goal": "min", "simulation_budget": 2, "initial_replications": 3}
    return sba.Problem(designs=[0], simulate=simulate, inputs=INPUTS, **settings)


def in_python(design, rep):
    size, till, calls, life = (rep.draw(name, count) for name, count in SIZES.items())
    return size.sum() + sum(len(k) * x for k, x in till) + np.concatenate(calls).sum() + life.sum()


FROM_JSON = """
import json, sys
case = json.load(sys.stdin)
assert list(case["params"]) == ["rate"]
size, till, calls, life = (case["draws"][name] for name in ("size", "till", "calls", "life"))
"""
FROM_FILES = """
import csv, sys
size, till, calls, life = (list(csv.reader(open(path))) for path in sys.argv[2:])
size, life = ([float(x) for (x,) in rows] for rows in (size, life))
calls = [list(map(float, times)) for times in calls]
assert len(calls) == 3
"""
TOTAL = (
    "print(sum(size) + sum(len(k) * float(x) for k, x in till) + sum(map(sum, calls)) + sum(life))"
)


@pytest.mark.parametrize(
    "words",
    [[FROM_JSON + TOTAL], [FROM_FILES + TOTAL, "{design}", *(f"{{draws.{n}}}" for n in SIZES)]],
)
def test_a_program_gets_the_draws_that_python_would(words):
    theirs = drive(problem(sba.Command(["{python}", "-c", *words], draws=SIZES)), 0).state
    ours = drive(problem(in_python), 0).state
    assert theirs.averages.means == pytest.approx(ours.averages.means)
    assert not theirs.evidence.usage.read[:4].any()


def test_draws_go_on_standard_input_if_nothing_else_passes_them():
    assert "stdin=True" in repr(sba.Command(["model", "{design}"], draws={"size": 2}))
    assert (
        repr(sba.Command(["model", "{design}", "{draws}"]))
        == "Command(['model', '{design}', '{draws}'])"
    )


@pytest.mark.parametrize(
    ("words", "options", "message"),
    [
        (["true"], {"draws": {"size": 0}}, r"draws\['size'\] must be a whole number"),
        (["true"], {"draws": 5}, "draws must be like"),
        (["true"], {"draws": {"sise": 2}}, "no input 'sise'; did you mean 'size'"),
        (["true", "{draws.life}"], {"draws": {"size": 2}}, "not among draws="),
        (["true"], {"draws": {"size": 2}, "stdin": False}, "would not reach the program"),
        (["true", "{params.size.mean}"], {}, "draws="),
    ],
)
def test_slips_name_their_cause(words, options, message):
    with pytest.raises(sba.ProblemError, match=message):
        drive(problem(sba.Command(words, **options)), 0)
