"""Observations from files as people save them, from databases, and from data in memory.

One of the `formats`, a query or a frame yields blocks of cells, and `observations` turns those into
values or groups of them. A `Pass` hands them out. A `Reader` keeps the position of a pass
through each file in a cursor, and a `QueryReader` keeps a key. Timestamps go on to `log`.
"""

from sba_ray.adapters.table.frames import conformed
from sba_ray.adapters.table.table import Database, Table, dates_of, resampled_apart

__all__ = ["Database", "Table", "conformed", "dates_of", "resampled_apart"]
