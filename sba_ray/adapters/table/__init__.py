"""Observations from files as people save them, from databases, and from data in memory.

One of the `formats`, a query or a frame yields blocks of cells, and `observations` turns those into
values, which `groups` may gather. A `FileReader` hands out one file's from a position, and a
`Reader` keeps the positions of all files in a cursor. Timestamps go on from there to `log`.
"""

from sba_ray.adapters.table.database import Database
from sba_ray.adapters.table.frames import conformed
from sba_ray.adapters.table.table import Table, shared_rows

__all__ = ["Database", "Table", "conformed", "shared_rows"]
