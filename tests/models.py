"""Writes ordinary models as people do, out of parts that a seed picks."""

import numpy as np

PLANT = """
import functools, threading
RATES = {"late": 1.0}
LIMIT = 1
_lock = threading.Lock()
class Settings:
    scale = 1.0
def penalty(x, rates=RATES):
    with _lock:
        return rates["late"] * abs(x)
def hook(x):
    return 0.0
def hooked(x):
    return hook(x) + LIMIT
@functools.singledispatch
def fee(item):
    return 0.0
@functools.lru_cache
def weight(n):
    return Settings.scale * n
"""
HEAD = """
import decimal, functools, math, multiprocessing, os, random, sys
import numpy as np
import plant
import sba_ray as sba
"""
# What the problem's file does as it loads, and a term of the output that depends on it.
PARTS = [
    ("plant.RATES['late'] = 3.0", "plant.penalty(x - design['level'])"),
    ("plant.Settings.scale = 0.5", "plant.weight(design['level'])"),
    ("plant.LIMIT = 4\nplant.hook = lambda x: x / 7", "plant.hooked(x)"),
    (
        "@functools.cache\ndef fib(n): return n if n < 2 else fib(n - 1) + fib(n - 2)",
        "fib(9) * x / 99",
    ),
    ("from scipy import stats\nLAW = stats.gamma(2)", "(np.random.seed(rep.seed) or LAW.rvs())"),
    ("from random import gauss", "(random.seed(rep.seed) or gauss(0, 1))"),
    ("def late():\n    from parts import spare\n    return spare.COST", "late() * x"),
    ("sys.path.insert(0, os.path.dirname(__file__) + '/lib')\nimport tool", "tool.wear(x)"),
    ("decimal.getcontext().prec = 2", "float(decimal.Decimal(x) / 3)"),
    ("os.environ['PLANT_MODE'] = '2'", "float(os.environ['PLANT_MODE']) * x"),
    ("math.MARGIN = 1.5", "math.MARGIN * x"),
    ("def half(x): return x / 2", "pooled(half, x)"),
    ("plant.fee.register(int, lambda item: 0.5)", "plant.fee(design['level'])"),
    ("", "design['queue'].pop() + design.pop('once')"),
]
TAIL = """
def pooled(function, x):
    with multiprocessing.get_context("fork").Pool(1) as pool:
        return pool.apply(function, (x,))

def simulate(design, rep):
    x = rep.draw("x")
    print("drew", x)
    return {terms}

problem = sba.Problem(
    designs=[{{"level": n, "queue": [1, n], "once": 2, "tags": {{"a", "b"}}}} for n in (1, 2, 4)],
    simulate=simulate,
    goal="min",
    inputs={{"x": sba.Input(sba.{family}(), lambda n, rng: rng.gamma(3, 1, n), batch=4)}},
    simulation_budget=4,
    initial_replications=3,
)
"""


def write(folder, seed, parts=None):
    """The problem's file, with these of the `PARTS`, or a random few."""
    rng = np.random.default_rng(seed)
    chosen = [PARTS[i] for i in (rng.permutation(len(PARTS))[:4] if parts is None else parts)]
    family = rng.choice(["Gamma", "Empirical", "Weibull"])
    tail = TAIL.format(terms=" + ".join(term for _, term in chosen), family=family)
    files = {
        "plant.py": PLANT,
        "parts/spare.py": "COST = 0.25",
        "lib/tool.py": "def wear(x): return x * x / 10",
        "problem.py": HEAD + "\n".join(setting for setting, _ in chosen) + tail,
    }
    for name, text in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(text)
    return folder / "problem.py"
