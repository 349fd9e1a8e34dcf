"""A summary's table of designs: a list of rows or, if those would be very many, columns."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, TypedDict, cast

import numpy as np

from sba_ray.model.arrays import Array
from sba_ray.model.limits import MANY_DESIGNS


class DesignRow(TypedDict):
    design: Any
    label: str
    mean: float
    replications: int
    gap: float
    low: float
    high: float
    contender: bool


FIELDS = tuple(DesignRow.__annotations__)
_OF_ANY_KIND = "design", "label"
_KINDS = {"replications": int, "contender": bool}


class Columns(Sequence[DesignRow]):
    """Makes a row when it is asked for."""

    def __init__(self, columns: Mapping[str, Any]) -> None:
        self.columns: dict[str, Any] = {
            name: columns[name]
            if name in _OF_ANY_KIND
            else np.asarray(columns[name], _KINDS.get(name, float))
            for name in FIELDS
        }

    def __len__(self) -> int:
        return len(self.columns["label"])

    def __getitem__(self, at: Any) -> Any:
        if isinstance(at, slice):
            return list(Columns({name: each[at] for name, each in self.columns.items()}))
        return {
            name: each[at] if name in _OF_ANY_KIND else each.item(at)
            for name, each in self.columns.items()
        }

    def __iter__(self) -> Iterator[DesignRow]:
        lists = (it if name in _OF_ANY_KIND else it.tolist() for name, it in self.columns.items())
        for cells in zip(*lists, strict=True):
            yield cast(DesignRow, dict(zip(FIELDS, cells, strict=False)))


def table(**columns: Any) -> Sequence[DesignRow]:
    rows = Columns(columns)
    return rows if len(rows) > MANY_DESIGNS else list(rows)


def column(rows: Sequence[DesignRow], name: str) -> Any:
    """An array, except for the designs themselves and their labels."""
    if isinstance(rows, Columns):
        return rows.columns[name]
    cells = [cast(dict[str, Any], row)[name] for row in rows]
    return cells if name in _OF_ANY_KIND else np.array(cells, _KINDS.get(name, float))


def per_design(values: Array) -> Any:
    """Numbers or places as a summary holds them."""
    return values if len(values) > MANY_DESIGNS else values.tolist()
