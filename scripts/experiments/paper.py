"""Reproduces the four figures of Wang and Zhou's paper, and plots SBA's convergence.

python scripts/experiments/paper.py        writes docs/images/ and prints the final PCS
"""

import copy
from pathlib import Path

import cvxpy as cp
import numpy as np
import pandas as pd
import tables
from matplotlib.figure import Figure
from studies import FIGURES, Study

import sba_ray as sba

IMAGES = Path(__file__).parents[2] / "docs/images"


def figure(name):
    """One figure's studies as if they were one. JBA is named with the horizon it planned for."""
    results = [study.run() for study in FIGURES[name]]
    curves = []
    for result in results:
        names = {"jba": f"jba, T = {result.stages}"}
        names |= {
            p: f"dd-ocba, {p[15:].split(':')[0]} points" for p in result.procedures if "points" in p
        }
        names["dd-ocba:spacing=0.5"] = "dd-ocba, 8 points"
        curves.append(result.pcs.replace({"procedure": names}))
    merged = copy.copy(results[0])
    merged.pcs = pd.concat(curves)
    merged.procedures = list(merged.pcs["procedure"].unique())
    plot = sba.plots.pcs(merged)
    plot.suptitle(name)
    plot.savefig(IMAGES / f"{name}.png", dpi=110)
    finals = merged.pcs.groupby("procedure", sort=False).last()
    return [[name, p, f"{r.pcs:.3f}", f"{r.low:.3f} to {r.high:.3f}"] for p, r in finals.iterrows()]


def optimum():
    """Theorem 4's rates on the quadratic, for the designs and the three collected inputs."""
    theta, miss = np.array([1.0, 2, 3, 3, 2, 1]), np.arange(21.0)
    k2, k3, k4 = (theta**2).sum(), 2 * (theta**3).sum(), 6 * (theta**4).sum()
    variances = 4 * miss**2 * k2 - 4 * miss * k3 + k4 + 2 * k2**2 + 1
    n = np.append(10 * theta[:3] / theta[:3].sum(), [20, 20, 20])
    m = cp.Variable(21)
    noise, fixed = cp.multiply(variances, cp.inv_pos(m)), 8 * miss**2 * (theta**2 / n).sum()
    worst = cp.max((fixed[1:] + noise[1:] + noise[0]) / miss[1:] ** 4)
    cp.Problem(cp.Minimize(worst), [cp.sum(m) == 100]).solve()
    return m.value, n


def convergence():
    study = Study("paper", "quadratic", ("sba",), 40, 8000).run()
    plot = Figure(figsize=(9, 3.6), layout="constrained")
    panels = [
        ("design", ["12", "13", "14"], "Replications"),
        ("input", ["zeta1", "zeta2", "zeta3"], "Observations"),
    ]
    for ax, rates, (kind, names, what) in zip(plot.subplots(1, 2), optimum(), panels, strict=True):
        for rate, name, marker in zip(rates, names, "os^", strict=False):
            amounts = study.allocations.query("kind == @kind and name == @name").set_index("stage")[
                "mean"
            ]
            per_stage = ((amounts - amounts[0]) / amounts.index).iloc[1:]
            (line,) = ax.plot(per_stage, marker=marker, markersize=3, label=f"{kind} {name}")
            ax.axhline(rate, color=line.get_color(), linestyle="--", linewidth=1)
        ax.set(xlabel="Stage", ylabel=f"{what} per stage so far", ylim=(0, None))
        ax.spines[["top", "right"]].set_visible(False)
        ax.legend(frameon=False, loc="center right", bbox_to_anchor=(1, 0.45))
    plot.suptitle("sba on quadratic: mean allocations, and the optimum (dashed)")
    plot.savefig(IMAGES / "convergence.png", dpi=100)


if __name__ == "__main__":
    rows = [row for name in FIGURES for row in figure(name)]
    tables.show("Final PCS", ["workload", "procedure", "PCS", "95% interval"], rows)
    convergence()
