"""Choose an order-up-to level for two demand channels, with no limit on production."""

import math

from _inventory import inventory

problem = inventory(levels=range(1, 11), means=(5, 2), cap=math.inf, stages=800)
