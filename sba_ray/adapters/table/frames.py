"""Reads tables whose columns have types: Parquet files, and data in memory."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from sba_ray.adapters.table.cells import Block, Blocks, Cells, UnreadableError
from sba_ray.adapters.table.header import positions
from sba_ray.adapters.table.options import Column, Options
from sba_ray.model.errors import ProblemError

_BLOCK = 1 << 15


def parquet(path: Path, options: Options) -> Blocks:
    """The blocks of a Parquet file, whose rows count from 1."""
    import pyarrow as pa
    import pyarrow.parquet as pq

    try:
        # Without these two, a whole row group is held in memory.
        with pq.ParquetFile(path, buffer_size=1 << 20, pre_buffer=False) as file:
            known = file.schema_arrow.names
            names = [known[i] for i in positions(str(path), known, options.wanted)]
            done = 0
            for batch in file.iter_batches(_BLOCK, columns=list(dict.fromkeys(names))):
                columns = [_cells(batch[name].to_pandas()) for name in names]
                yield Block(str(path), np.arange(len(batch)) + done + 1, columns)
                done += len(batch)
    except PermissionError:
        raise
    except (pa.ArrowException, OSError) as error:
        raise UnreadableError(f"is not a complete Parquet file ({error})") from None


def parquet_rows(path: Path) -> int:
    """How many rows a Parquet file declares; 0 if it is incomplete."""
    import pyarrow as pa
    import pyarrow.parquet as pq

    try:
        return int(pq.read_metadata(path).num_rows)
    except (pa.ArrowException, OSError):
        return 0


@dataclass(frozen=True, eq=False)
class Frame:
    """A private copy of the wanted columns of data in memory, whose rows count from 0."""

    place: str
    columns: list[Cells]
    source: tuple[int, int]
    """The same for frames that were cut from one object."""

    def __str__(self) -> str:
        return self.place

    def blocks(self) -> Blocks:
        for start in range(0, len(self.columns[0]), _BLOCK):
            columns = [column[start : start + _BLOCK] for column in self.columns]
            yield Block(self.place, np.arange(len(columns[0])) + start, columns)


def as_dataframe(data: Any) -> Any:
    """A DataFrame, Series, array or list as a DataFrame."""
    import pandas as pd

    try:
        if hasattr(data, "to_pandas"):
            data = data.to_pandas()
        if hasattr(data, "__len__") and not isinstance(data, bytes | set | frozenset):
            return pd.DataFrame(data)
    except (TypeError, ValueError):
        pass
    raise ProblemError(f"Table needs a path, a DataFrame, a Series or an array, not {data!r:.60}")


def frame(place: str, data: Any, wanted: tuple[Column, ...], identity: int) -> Frame:
    """The wanted columns of a DataFrame. A number is a label if there is one, else a position."""
    labels = list(data.columns)
    wanted = tuple(labels.index(c) if not isinstance(c, str) and c in labels else c for c in wanted)
    columns = [_cells(data.iloc[:, i]) for i in positions(place, labels, wanted)]
    return Frame(place, columns, (identity, len(data)))


def _cells(series: Any) -> Cells:
    if series.dtype.kind in "iufb":
        return series.to_numpy(dtype=float, na_value=np.nan, copy=True)
    return ["" if gone else cell for cell, gone in zip(series, series.isna(), strict=True)]
