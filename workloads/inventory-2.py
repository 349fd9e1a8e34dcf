"""Choose an order-up-to level for two demand channels, making at most 10 a period."""

from _inventory import inventory

problem = inventory(levels=range(1, 11), means=(5, 2), cap=10, stages=800)
