"""The flow line with tens of thousands of designs, and with a million."""

import resource
import sys
import tempfile
import time
from pathlib import Path
from types import SimpleNamespace

import numpy as np

import sba_ray as sba
from benchmarks.starting import ROOT, seconds
from sba_ray.store import journal
from sba_ray.store.records import End, Outputs

sys.path.append(str(ROOT / "workloads"))
COMMAND = sys.executable, "-m", "sba_ray"


def many():
    from _flow_line import flow_line

    spans = []
    for options in ({"engine": "serial"}, {"workers": 2}):
        with tempfile.TemporaryDirectory() as out:
            sba.run(flow_line(45, 20), seed=0, out=out, **options)
            first, *_, last = journal.records(Path(out), Outputs, End)
            spans.append(last.time - first.time)
            stored = sum(file.stat().st_size for file in Path(out).iterdir())
    yield f"serial {spans[0]:.1f} s; 2 workers {spans[0] / spans[1]:.2f} times as fast (target 1.7)"
    yield f"{stored / 1e6:.0f} MB stored (target 40)"


def million():
    """The simulator's own time is that of a bare loop, just before and just after.

    It is taken with NumPy's default generator, and with the kind that `rep.rng` is.
    """
    from _flow_line import simulate, throughput

    kinds = np.random.PCG64, np.random.Philox

    def loop(kind):
        rep = SimpleNamespace(rng=np.random.Generator(kind(0)))
        simulate(line := {"r1": 42, "r2": 43, "r3": 43, "b2": 74, "b3": 54}, rep)  # which compiles
        began = time.perf_counter()
        for _ in range(300_000):
            simulate(line, rep)
        return (time.perf_counter() - began) / 300_000

    def own():
        return np.array([loop(kind) for kind in kinds])

    with tempfile.TemporaryDirectory() as out:
        before = own()
        whole = seconds(
            *COMMAND, "run", "flow-line-128", "--engine=serial", "--seed=0", "--out", out
        )
        each, memory = (before + own()) / 2, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss
        result = sba.load(out)
        alone = each * result.history["replications"].iloc[-1]
        yield f"loss {41.6582 - throughput(result.best):.3f} (target 0.1)"
        for kind, its in zip(kinds, alone, strict=True):
            ratio = f"{whole / its:.2f} times its own {its:.0f} s with {kind.__name__}"
            yield f"{whole:.0f} s: {ratio} (target 1.25)"
        yield f"{memory * 1024 / 1e9:.2f} GB (target 1.5)"
        yield f"the report takes {seconds(*COMMAND, 'report', out):.0f} s"
        yield f"resuming takes {seconds(*COMMAND, 'resume', out):.0f} s"
