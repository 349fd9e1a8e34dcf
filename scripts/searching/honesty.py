"""Generated searches with unknown inputs, half with a limit: what they claim, and what is true.

Run it as `scripts/searching/honesty.py [RUNS [FIRST]]`. Right and loss are among the designs
tried, as a result's are. A loss is in units of the problem's indifference.
"""

import sys
import warnings
from pathlib import Path
from typing import NamedTuple

sys.path.append(str(Path(__file__).resolve().parents[1] / "experiments"))

import numpy as np
import pandas as pd
from coming_laws import Law
from landscapes import noise, vector
from scipy import special

import sba_ray as sba


class Made(NamedTuple):
    factors: dict
    inputs: dict
    simulate: object
    truth: object
    """Both give a design's cost and its shortfall."""
    limit: float
    indifference: float


def stocks(rng, size, count, draws, limited):
    """Of products whose demands are gamma, and known by a family or as a sample."""
    shape, means = rng.choice([1, 4]), rng.uniform(10, 30, size)
    family = rng.choice([sba.Empirical, sba.Exponential if shape == 1 else sba.Gamma])
    names, price = [f"demand{j}" for j in range(size)], 1 if limited else 6

    def simulate(x, rep):
        short = sum((rep.draw(it, draws) - x[j]).clip(0).mean() for j, it in enumerate(names))
        return x.sum() + price * short, short

    def truth(x):
        above = [special.gammaincc(shape + k, x * shape / means) for k in (1, 0)]
        short = (means * above[0] - x * above[1]).sum()
        return x.sum() + price * short, short

    inputs = {
        name: sba.Input(family(), history=rng.gamma(shape, mean / shape, count))
        for name, mean in zip(names, means, strict=True)
    }
    spread = means.sum() / shape**0.5
    margin = spread * (4 / (count * size) ** 0.5 if limited else 2 / count)
    factors = {f"x{j}": sba.Between(0, 100) for j in range(size)}
    return Made(factors, inputs, simulate, truth, 0.12 * spread, margin)


def valley(rng, size, count, draws, limited):
    """One input moves its bottom, one only raises it, and one does nothing. Data keeps coming."""
    size, names = size + 2, ["shift", "rent", "idle"]
    axes = np.linalg.qr(rng.normal(size=(size, size)))[0] * np.geomspace(1, 2, size)[:, None]
    centre, way = rng.uniform(0.35, 0.65, size), rng.normal(size=size)
    way, batch = way / np.linalg.norm(way), count // 10

    def outputs(x, shift, rent):
        cost = 10 * ((axes @ (x - centre - 0.6 * way * (shift - 1))) ** 2).sum() + 5 * rent
        return cost, shift * np.exp(-3 * way @ (x - centre))

    def simulate(x, rep):
        shift, rent, _ = (rep.draw(it, draws).mean() for it in names)
        cost, short = outputs(x, shift, rent)
        return cost + noise({f"x{j}": it for j, it in enumerate(x)}, rep.seed, 0.5, 0.2, own), short

    own, source = rng.choice([0.02, 0.3]), lambda n, rng: rng.exponential(1, n)
    inputs = {
        it: sba.Input(sba.Exponential(), source, history=source(count // 2, rng), batch=batch)
        for it in names
    }
    factors = {f"x{j}": sba.Between(0, 1) for j in range(size)}
    margin = 5 / count**0.5 if limited else 0.02 + 5 / count
    return Made(factors, inputs, simulate, lambda x: outputs(x, 1, 1), 0.6, margin)


def series(rng, size, count, draws, limited):
    """A stock for the coming days of a demand whose level may move, and a size of crew."""
    law, steps = Law.of(int(rng.integers(2**31))), int(rng.choice([7, 28]))
    futures, price = law.futures(1000, steps), 1 if limited else 6
    spread, most = futures.std(), 2.0 * law.history().max()

    def outputs(x, demand):
        short = (demand - x[0]).clip(0).mean()
        return x[0] + price * short + spread * (x[1] - 0.4) ** 2, short

    def simulate(x, rep):
        return outputs(x, rep.draw("demand", steps))

    inputs = {"demand": sba.Input(sba.Series(), history=law.history())}
    factors = {"x0": sba.Between(0, most), "x1": sba.Between(0, 1)}
    margin = spread * (0.4 if limited else 0.1)
    return Made(factors, inputs, simulate, lambda x: outputs(x, futures), 0.12 * spread, margin)


def generated(run):
    """The kind of a problem, the problem, and a design's true cost and shortfall."""
    rng, limited = np.random.default_rng([36, run]), run % 2
    kind = (stocks, valley, stocks, series, stocks)[run // 2 % 5]
    sizes = rng.integers(1, 4), rng.choice([40, 100, 300]), rng.choice([30, 1000, 3000])
    made = kind(rng, *map(int, sizes), limited)
    limit = sba.AtMost(made.limit)
    problem = sba.Problem(
        designs=sba.Space(**made.factors),
        simulate=lambda design, rep: dict(
            zip(("cost", "short"), made.simulate(vector(design), rep), strict=True)
        ),
        goal={"cost": "min"},
        constraints={"short": limit} if limited else {},
        inputs=made.inputs,
        indifference=made.indifference * rng.choice([0.5, 1, 2]),
        simulation_budget=int(rng.choice([20, 32])),
        stages=10,
    )
    return kind.__name__, problem, lambda design: made.truth(vector(design))


def searched(run):
    problem = generated(run)[1]
    selection, runner = sba.Selection(problem, tracking=False, seed=run), sba.Runner(problem)
    while selection.planned < problem.stages:
        selection.tell(map(runner.run, selection.ask().jobs))
    return selection


def scored(run, result):
    kind, problem, truth = generated(run)
    summary, designs, unit = result.summary, result.designs, problem.indifference
    costs, shorts = np.array([truth(it) for it in designs["design"]]).T
    limits = [it.limit for _, it in problem.question.constraints]
    kept, at = shorts <= min(limits, default=np.inf), summary["best_index"]
    row = {"kind": kind, "limited": bool(limits), "chosen": result.best is not None}
    if result.best is None or not kept.any():
        return row
    best, output = np.where(kept, costs, np.inf).argmin(), summary["outputs"][bool(limits)]
    gaps = costs - costs[at]
    return row | {
        "claimed": result.confidence,
        "right": kept[at] and costs[at] <= costs[best] + unit,
        "expected": result.expected_loss / unit,
        "loss": abs(gaps[best]) / unit,
        "sure to keep": summary["feasible_chances"][at] if limits else np.nan,
        "kept": kept[at] if limits else np.nan,
        "mean covered": output["low"][at]
        <= (costs, shorts)[bool(limits)][at]
        <= output["high"][at],
        "gaps covered": np.mean((designs["low"] - 1e-9 <= gaps) & (gaps <= designs["high"] + 1e-9)),
        "best not ruled out": designs["contender"][best],
        "not ruled out": designs["contender"].mean(),
        "simulation's share": summary["simulation_uncertainty"],
    }


def show(rows):
    table = pd.DataFrame(rows).set_index(["limited", "kind"]).astype(float)
    sure = pd.cut(table["claimed"], [-1, 0.5, 0.8, 0.95, 1])
    for groups in (["limited", "kind"], "limited", sure, lambda _: "all"):
        grouped = table.groupby(groups, observed=True)
        print(grouped.mean().assign(runs=grouped.size()).round(2).to_string(), "\n")


def main(runs=200, first=0):
    warnings.simplefilter("ignore")
    show([scored(run, searched(run).result()) for run in range(first, first + runs)])


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
