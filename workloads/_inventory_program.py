"""One replication of the inventory example, as a program that knows nothing of sba-ray.

usage: python _inventory_program.py LEVEL CAP SEED MEAN [MEAN ...]
"""

import math
import random
import sys

PERIODS, HOLDING, BACKLOG = 6, 0.5, 1.0


def poisson(mean: float, uniform: float) -> int:
    """By inversion, so that with the same seed a small change of mean changes little else."""
    count, mass = 0, math.exp(-mean)
    while uniform > mass > 0:
        uniform -= mass
        count += 1
        mass *= mean / count
    return count


def simulate(level: float, cap: float, seed: float, *means: float) -> float:
    rng = random.Random(int(seed))
    stock, total = level, 0.0
    for _ in range(PERIODS):
        made = min(level - stock, cap)
        stock += made - sum(poisson(mean, rng.random()) for mean in means)
        total += HOLDING * made + max(HOLDING * stock, -BACKLOG * stock)
    return total


if __name__ == "__main__":
    print(simulate(*map(float, sys.argv[1:])))
