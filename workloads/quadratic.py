"""Hit the mean of a sum of six exponential inputs; three are bought and three arrive."""

from _quadratic import quadratic

problem = quadratic(
    designs=range(12, 33),
    means=(1, 2, 3, 3, 2, 1),
    collected=3,
    batch=20,
    simulation_budget=100,
    initial_observations=50,
    stages=400,
)
