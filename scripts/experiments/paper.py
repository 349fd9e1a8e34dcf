"""Reproduces the four figures of Wang and Zhou's paper, and plots SBA's convergence.

python scripts/experiments/paper.py [WORKLOAD ...]

It prints the final PCS, and plots into runs/paper/.
"""

import copy
import sys

import numpy as np
import pandas as pd
import tables
from matplotlib.figure import Figure
from scipy.optimize import brentq
from studies import FIGURES, RUNS, Study

import sba_ray as sba


def figure(name):
    """One figure's studies as if they were one. JBA is named with the horizon it planned for."""
    results = [study.run() for study in FIGURES[name]]
    curves = []
    for result in results:
        names = {f"dd-ocba:points={n}:spacing=0.5": f"dd-ocba, {n} points" for n in (6, 10)}
        names |= {"dd-ocba:spacing=0.5": "dd-ocba, 8 points", "jba": f"jba, T = {result.stages}"}
        curves.append(result.pcs.replace({"procedure": names}))
    merged = copy.copy(results[0])
    merged.pcs = pd.concat(curves)
    merged.procedures = list(merged.pcs["procedure"].unique())
    plot = sba.plots.pcs(merged)
    plot.savefig(RUNS / f"{name}.png", dpi=110)
    finals = merged.pcs.groupby("procedure", sort=False).last()
    return [[name, p, f"{r.pcs:.3f}", f"{r.low:.3f} to {r.high:.3f}"] for p, r in finals.iterrows()]


def optimum():
    """Theorem 4's rates on the quadratic, for the designs and the three collected inputs."""
    theta, miss = np.array([1.0, 2, 3, 3, 2, 1]), np.arange(21.0)
    k2, k3, k4 = (theta**2).sum(), 2 * (theta**3).sum(), 6 * (theta**4).sum()
    variances = 4 * miss**2 * k2 - 4 * miss * k3 + k4 + 2 * k2**2 + 1
    n = np.append(10 * theta[:3] / theta[:3].sum(), [20, 20, 20])
    fixed = 8 * miss[1:] ** 2 * (theta**2 / n).sum()

    def balanced(rate):
        rivals = variances[1:] / (miss[1:] ** 4 / rate - fixed)
        return np.append(np.sqrt(variances[0] * (rivals**2 / variances[1:]).sum()), rivals)

    return balanced(brentq(lambda rate: balanced(rate).sum() - 100, 1e-9, 0.99 / fixed[0])), n


def convergence():
    """The theorem is about the modified rate balance."""
    allocations = Study("quadratic", ("sba:modified",), 20, 8000).run().allocations
    totals = allocations.pivot(index="stage", columns="name", values="mean")
    rates = (totals - totals.iloc[0]).div(totals.index, axis=0).iloc[1:]
    plot = Figure(figsize=(9, 3.8), layout="constrained")
    panels = {"Replications": ["12", "13", "14", "15"], "Observations": ["zeta1", "zeta2", "zeta3"]}
    for ax, limits, (what, names) in zip(
        plot.subplots(1, 2), optimum(), panels.items(), strict=True
    ):
        for limit, name, marker in zip(limits, names, "os^d", strict=False):
            label = f"design {name}" if name.isdigit() else name
            (line,) = ax.plot(rates[name], marker=marker, markersize=3, label=label)
            ax.axhline(limit, color=line.get_color(), linestyle="--", linewidth=1)
            print(f"{name}: {rates[name].iloc[-1]:.2f} a stage, and {limit:.2f} in the limit")
        ax.set(xlabel="Stage", ylabel=f"{what} per stage so far")
        ax.set_yscale("log" if what == "Replications" else "linear")
        ax.spines[["top", "right"]].set_visible(False)
        ax.legend(frameon=False, ncols=2, loc="lower center", bbox_to_anchor=(0.5, 1))
    plot.savefig(RUNS / "convergence.png", dpi=100)


if __name__ == "__main__":
    rows = [row for name in sys.argv[1:] or FIGURES for row in figure(name)]
    tables.show("Final PCS", ["workload", "procedure", "PCS", "95% interval"], rows)
    if not sys.argv[1:]:
        convergence()
