"""Plots of runs and studies. Each returns its matplotlib Figure, and none touches pyplot."""

from sba_ray.front.plots.study import allocations, differences, eoc, pcs, save_study

__all__ = ["allocations", "differences", "eoc", "pcs", "save_study"]
