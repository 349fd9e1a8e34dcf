"""Plots of runs and studies. Each returns its matplotlib Figure, and none touches pyplot."""

from sba_ray.front.plots.activity import timeline
from sba_ray.front.plots.answer import front, output
from sba_ray.front.plots.fans import fan
from sba_ray.front.plots.fits import fit
from sba_ray.front.plots.grid import heat_map
from sba_ray.front.plots.money import regret, value
from sba_ray.front.plots.run import gaps, leader, spending, uncertainty
from sba_ray.front.plots.search import effect, progress
from sba_ray.front.plots.study import allocations, differences, eoc, pcs, save_study

__all__ = [
    "allocations",
    "differences",
    "effect",
    "eoc",
    "fan",
    "fit",
    "front",
    "gaps",
    "heat_map",
    "leader",
    "output",
    "pcs",
    "progress",
    "regret",
    "save_study",
    "spending",
    "timeline",
    "uncertainty",
    "value",
]
