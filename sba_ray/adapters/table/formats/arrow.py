"""Reads Parquet and Feather files, whose rows count from 1."""

from collections.abc import Iterator
from itertools import takewhile
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import numpy as np

from sba_ray.adapters.table.cells import Block, Blocks, damage_means, of_series
from sba_ray.adapters.table.formats.header import positions
from sba_ray.adapters.table.options import Options

_BLOCK = 1 << 15
_NULL = "__HIVE_DEFAULT_PARTITION__"


def parquet(path: Path, options: Options) -> Blocks:
    import pyarrow as pa
    import pyarrow.parquet as pq

    with damage_means("is not a complete Parquet file"), pa.OSFile(str(path)) as source:
        # Without these two, a whole row group is held in memory.
        file = pq.ParquetFile(source, buffer_size=1 << 20, pre_buffer=False)
        stored = file.schema_arrow.names
        names = _names(path, stored, options)
        wanted = [name for name in dict.fromkeys(names) if name in stored]
        yield from _blocks(path, file.iter_batches(_BLOCK, columns=wanted or stored[:1]), names)


def feather(path: Path, options: Options) -> Blocks:
    import pyarrow as pa

    with damage_means("is not a complete Feather file"), pa.OSFile(str(path)) as source:
        file = pa.ipc.open_file(source)
        batches = map(file.get_batch, range(file.num_record_batches))
        yield from _blocks(path, batches, _names(path, file.schema.names, options))


def _partition(path: Path) -> dict[str, str]:
    """The columns that the folders above a file give it, as in team=sales/part-0.parquet."""
    folders = takewhile(lambda folder: "=" in folder, reversed(path.parent.parts))
    pairs = (map(unquote, folder.split("=", 1)) for folder in folders)
    return {name: "" if value == _NULL else value for name, value in pairs}


def _names(path: Path, stored: list[str], options: Options) -> list[str]:
    known = [*stored, *(name for name in _partition(path) if name not in stored)]
    return [known[i] for i in positions(str(path), known, options.wanted)]


def _blocks(path: Path, batches: Iterator[Any], names: list[str]) -> Blocks:
    done, partition = 0, _partition(path)
    for whole in batches:
        whole.validate(full=True)  # or a damaged file could crash what reads it next
        for start in range(0, len(whole), _BLOCK):
            batch = whole.slice(start, _BLOCK)
            columns = [
                of_series(batch[name].to_pandas(integer_object_nulls=True))
                if name in batch.schema.names
                else [partition[name]] * len(batch)
                for name in names
            ]
            yield Block(str(path), np.arange(len(batch)) + done + 1, columns)
            done += len(batch)
