"""Choose an order-up-to level for four demand channels, making at most 13 a period."""

from _inventory import inventory

problem = inventory(levels=range(10, 29, 2), means=(4, 4, 3, 2), cap=13, stages=1000)
