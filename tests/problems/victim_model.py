import numpy as np


def cost(level, demand):
    return float(np.maximum(0.5 * (level - demand), demand - level).sum())
