"""Hit the mean of a sum of two exponential inputs, both of which arrive by themselves."""

from _quadratic import quadratic

problem = quadratic(
    designs=range(3, 16),
    means=(2, 1),
    collected=0,
    batch=10,
    simulation_budget=30,
    initial_observations=20,
    stages=300,
)
