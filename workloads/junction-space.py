"""The junction in SUMO, with its green times searched and not listed, on the same budget."""

from dataclasses import replace

from junction import problem as listed

import sba_ray as sba

problem = replace(
    listed,
    designs=sba.Space(main=range(10, 61), side=range(5, 31)),
    initial_replications=2,
    simulation_budget=196 / 20,
)
