"""Reads data that comes in typed columns: Parquet and Feather files, and what is in memory.

That may be a `Table`'s data, an input's history, or what a function returns.
"""

import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import takewhile
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import numpy as np

from sba_ray.adapters.table.cells import (
    Block,
    Blocks,
    CellError,
    Cells,
    Target,
    folded,
    if_damaged,
    of_series,
)
from sba_ray.adapters.table.columns import Values, typed
from sba_ray.adapters.table.formats.header import positions
from sba_ray.adapters.table.observations import stacked
from sba_ray.adapters.table.options import Column, Options
from sba_ray.model.arrays import Array
from sba_ray.model.bounds import is_censored, records
from sba_ray.model.errors import ProblemError
from sba_ray.model.families.arrivals import Arrivals
from sba_ray.model.families.family import Family
from sba_ray.model.observations import is_text
from sba_ray.model.source import Delivery, as_observations

_BLOCK = 1 << 15
_NULL = "__HIVE_DEFAULT_PARTITION__"


@dataclass(frozen=True)
class Frame:
    """A private copy of the wanted columns of data in memory, whose rows count from 0."""

    place: str
    columns: dict[Column, Cells] = field(compare=False)
    source: tuple[int, int]
    """The identity and the length of the object that it was cut from."""

    def __str__(self) -> str:
        return self.place

    def blocks(self, wanted: tuple[Column, ...]) -> Blocks:
        for start in range(0, self.source[1], _BLOCK):
            columns = [self.columns[name][start : start + _BLOCK] for name in wanted]
            yield Block(self.place, np.arange(len(columns[0])) + start, columns)


def as_dataframe(data: Any) -> Any:
    """A DataFrame, Series, array or list as a DataFrame."""
    import pandas as pd

    try:
        if hasattr(data, "to_pandas"):
            data = data.to_pandas()
        if isinstance(data, np.ma.MaskedArray) and not data.dtype.names:
            table = pd.DataFrame(data.data, dtype=object if data.dtype.kind in "iub" else None)
            return table.mask(pd.DataFrame(np.ma.getmaskarray(data)))
        if hasattr(data, "__len__") and not isinstance(data, bytes | set | frozenset):
            return pd.DataFrame(data)
    except (TypeError, ValueError):
        pass
    raise ProblemError(f"Table needs a path, a DataFrame, a Series or an array, not {data!r:.60}")


def frame(place: str, data: Any, wanted: tuple[Column, ...], identity: int) -> Frame:
    """The wanted columns of a DataFrame or its index. A number is a label if there is one."""
    asked = {folded(it) for it in wanted if isinstance(it, str)} - set(map(folded, data.columns))
    for level, name in enumerate("index" if it is None else it for it in data.index.names):
        if folded(name) in asked:
            data = data.assign(**{str(name): data.index.get_level_values(level)})
    labels = list(data.columns)
    named = [labels.index(c) if not isinstance(c, str) and c in labels else c for c in wanted]
    columns = (of_series(data.iloc[:, i]) for i in positions(place, labels, named))
    return Frame(place, dict(zip(wanted, columns, strict=True)), (identity, len(data)))


def conformed(raw: Any, family: Family, name: str) -> Delivery:
    """Observations that are given as they are, dated by their index if that holds dates."""
    (values, blanks), times = _filled(raw, family, name), _index_times(raw)
    if times is None or len(times) != len(values) + len(blanks):
        return Delivery(values, blanks=blanks)
    times = np.delete(times, np.array(blanks, int) + np.arange(len(blanks)))
    if family.stepped:
        order = times.argsort(kind="stable")
        return Delivery(values[order], times=times[order])
    return Delivery(values, blanks=blanks, times=times)


def _index_times(raw: Any) -> Array | None:
    index: Any = getattr(raw, "index", None)
    kind = index.dropna().inferred_type if hasattr(index, "inferred_type") else ""
    if kind not in ("period", "date", "datetime", "datetime64"):
        return None
    if kind == "period":
        index = index.to_timestamp()
    elif hasattr(index, "tz_localize"):
        index = index.tz_localize(None)
    else:  # each may have an offset of its own
        index = index.astype(object).where(index.notna(), None)
        index = [it.replace(tzinfo=None) if hasattr(it, "tzinfo") else it for it in index]
    return np.array(index, "M8[s]")


def _filled(raw: Any, family: Family, name: str) -> tuple[Array, tuple[int, ...]]:
    """The values, and the `blanks` that were left out.

    Whatever is not plainly what the family takes is read as a table's cells would be.
    """
    raw = raw if hasattr(raw, "__len__") or not np.iterable(raw) else list(raw)
    with suppress(ProblemError):
        values = as_observations(raw, family, name)
        if not is_text(values) or (np.strings.strip(values) != "").all():
            return values, ()
    if (columns := _cells(raw, family)) is None:
        return as_observations(raw, family, name), ()
    read, kinds = [], []
    for cells in columns:
        target = Target.of(family)
        if target.numeric is None and all(isinstance(cell, str) for cell in cells):
            target = Target(numeric=False)  # in Python, text is text
        reader = Values(Options(columns=tuple(range(len(columns)))), target, ".")
        try:
            read.append(reader(cells))
            kinds.append(reader.kind)
        except CellError as error:
            reason = re.split("; |\\. ", error.reason)[0]  # the rest tells of a Table's options
            raise ProblemError(f"input {name!r}: in value {error.index + 1}, {reason}") from None
    rows, missing = stacked(read)
    single = np.ndim(np.array(raw, object) if isinstance(raw, list | tuple) else raw) == 1
    values = typed((rows[:, 0] if single else rows)[~missing], kinds)
    if reader.sides is not None:
        values = records(values.ravel(), reader.sides[~missing])
    return as_observations(values, family, name), tuple((~missing).cumsum()[missing].tolist())


def _cells(raw: Any, family: Family) -> list[Cells] | None:
    """The columns of single values or of rows. None for anything else, such as groups."""
    with suppress(ValueError, TypeError):
        # Beside a None, pandas would make floats of whole numbers.
        table = np.array(raw, object) if isinstance(raw, list | tuple) else raw
        plain = not (isinstance(family, Arrivals) or is_censored(raw))
        if np.ndim(table) in (1, 2) and np.size(table) and plain:
            columns = [of_series(series) for _, series in as_dataframe(table).items()]
            cells = (cell for it in columns if isinstance(it, list) for cell in it)
            if not any(not isinstance(cell, str) and np.ndim(cell) for cell in cells):
                return columns
    return None


def parquet(path: Path, options: Options) -> Blocks:
    import pyarrow as pa
    import pyarrow.parquet as pq

    with if_damaged("is not a complete Parquet file"), pa.OSFile(str(path)) as source:
        # Without these two, a whole row group is held in memory.
        file = pq.ParquetFile(source, buffer_size=1 << 20, pre_buffer=False)
        stored = file.schema_arrow.names
        names = _names(path, stored, options)
        wanted = [name for name in dict.fromkeys(names) if name in stored]
        yield from _blocks(path, file.iter_batches(_BLOCK, columns=wanted or stored[:1]), names)


def feather(path: Path, options: Options) -> Blocks:
    import pyarrow as pa

    with if_damaged("is not a complete Feather file"), pa.OSFile(str(path)) as source:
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
    """Of a Parquet or Feather file, whose rows count from 1."""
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
