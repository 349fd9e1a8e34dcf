"""Reads data in memory: a `Table`'s, an input's history, and what a function returns."""

import re
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from sba_ray.adapters.table.cells import Block, Blocks, CellError, Cells, Target, folded, of_series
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
from sba_ray.model.source import as_observations

_BLOCK = 1 << 15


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


def conformed(raw: Any, family: Family, name: str) -> tuple[Array, int]:
    """Observations that are given as they are, and how many were missing and left out.

    Whatever is not plainly what the family takes is read as a table's cells would be.
    """
    raw = raw if hasattr(raw, "__len__") or not np.iterable(raw) else list(raw)
    with suppress(ProblemError):
        values = as_observations(raw, family, name)
        if not is_text(values) or (np.strings.strip(values) != "").all():
            return values, 0
    if (columns := _cells(raw, family)) is None:
        return as_observations(raw, family, name), 0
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
    return as_observations(values, family, name), int(missing.sum())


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
