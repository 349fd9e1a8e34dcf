"""Observations from files as people save them.

A format (`delimited`, `workbook` or `frames`) yields blocks of cells, and `observations` turns
those into values, which `groups` may gather. A `FileReader` hands out one file's from a position,
and a `Reader` keeps the positions of all files in a cursor.
"""

from sba_ray.adapters.table.table import Table, shared_rows

__all__ = ["Table", "shared_rows"]
