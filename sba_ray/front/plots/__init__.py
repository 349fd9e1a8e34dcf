"""Plots of runs and studies. Each returns its matplotlib Figure, and none touches pyplot."""

from sba_ray.front.plots.activity import timeline
from sba_ray.front.plots.fits import fit
from sba_ray.front.plots.run import gaps, leader, spending, uncertainty
from sba_ray.front.plots.study import allocations, differences, eoc, pcs, save_study

__all__ = [
    "allocations",
    "differences",
    "eoc",
    "fit",
    "gaps",
    "leader",
    "pcs",
    "save_study",
    "spending",
    "timeline",
    "uncertainty",
]
