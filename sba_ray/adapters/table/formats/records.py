"""Reads JSON: an array of records, one record to a line, or an object that holds a table.

`json` parses them. pandas cannot follow a file that grows, and ijson refuses the NaN that Python
writes for a missing value.
"""

import json
import re
from collections.abc import Iterator
from itertools import zip_longest
from typing import Any

import numpy as np

from sba_ray.adapters.table.cells import Block, Blocks, UnreadableError, folded
from sba_ray.adapters.table.formats.header import positions
from sba_ray.adapters.table.formats.text_file import TextFile
from sba_ray.adapters.table.options import Options
from sba_ray.model import limits
from sba_ray.model.errors import ProblemError

Record = dict[str, Any]

START = re.compile(rb'(?:\xef\xbb\xbf)?\s*(?:\[\s*)?\{\s*"')
_BETWEEN = re.compile(r"[\s,\[\]]*")
_DEPTH = 8
"""Fields are named down to this depth, as in "call.talk"."""
_SAMPLE = 10_000
"""A wanted field must be in one of so many first records."""


def records(text_file: TextFile, options: Options) -> Blocks:
    """The blocks of a JSON file, whose records count from 1. A missing field is an empty cell."""
    place, done = str(text_file.path), 0
    names: list[str] = []
    waiting: list[Record] = []
    for objects in _objects(text_file):
        waiting += [_flat(record) for each in objects for record in _unwrapped(each, options)]
        if not names:
            known = list(dict.fromkeys(name for record in waiting for name in record))
            try:
                names = [known[i] for i in positions(place, known, options.wanted)]
            except ProblemError:
                if objects and len(waiting) < _SAMPLE:
                    continue
                if waiting and not (text_file.growing and len(waiting) < 10):
                    raise
                raise UnreadableError("has no JSON record with the wanted fields") from None
        if waiting:
            columns: list[Any] = [[record.get(name, "") for record in waiting] for name in names]
            yield Block(place, np.arange(len(waiting)) + done + 1, columns)
            done, waiting = done + len(waiting), []
        if not objects:
            yield None


def _objects(text_file: TextFile) -> Iterator[list[Record]]:
    """The top-level objects, some at a time; none when there are no more for now."""
    decode, rest, count, depth = json.JSONDecoder().raw_decode, "", 0, 0
    while True:
        before = len(rest)
        while (more := text_file.piece()) and len(rest := rest + more) < 2 * before:
            pass  # doubling keeps the attempts at one large object few
        at, found, fault = 0, [], ""
        while not fault:
            gap = _BETWEEN.match(rest, at)
            assert gap
            at, depth = gap.end(), depth + gap[0].count("[") - gap[0].count("]")
            if at == len(rest):
                break
            try:
                if "\0" in rest[at : at + 2]:
                    raise ValueError('it needs an encoding= such as "utf-16-le"')
                if rest[at] != "{":
                    raise ValueError('it is not like {"name": value}')
                value, at = decode(rest, at)
                found.append(value)
            except json.JSONDecodeError as error:
                if "\n" not in rest[error.pos :] and (more or text_file.growing):
                    break  # the rest of it may be still to come
                fault = error.msg
            except (ValueError, RecursionError) as error:
                fault = str(error)
        rest, count = rest[at:], count + len(found)
        if found:
            yield found
        if len(rest) > limits.JSON_BYTES:
            fault = f"it has more than {limits.JSON_BYTES >> 20} MB, the limit; write it as records"
        if not (fault or more or text_file.growing) and depth > 0:
            fault = "the file ends before its array does"
        if fault:
            raise ProblemError(f"{text_file.path}: JSON record {count + 1} is not sound: {fault}")
        if not more:
            yield []


def _unwrapped(whole: Record, options: Options) -> list[Record]:
    """The records in an object, which is usually one itself."""
    if not any(isinstance(value, list | dict) for value in whole.values()):
        return [whole]
    wanted = {folded(name) for name in options.wanted}
    if own := {name: value for name, value in whole.items() if folded(name) in wanted}:
        if all(isinstance(column, dict) for column in own.values()):  # as pandas writes by default
            index = dict.fromkeys(key for column in own.values() for key in column)
            return [{name: column.get(key) for name, column in own.items()} for key in index]
        if all(isinstance(column, list) for column in own.values()):
            return [dict(zip(own, row, strict=True)) for row in zip_longest(*own.values())]
        return [whole]
    if isinstance(names := whole.get("columns"), list) and isinstance(whole.get("data"), list):
        rows = (row for row in whole["data"] if isinstance(row, list))
        return [dict(zip(map(str, names), row, strict=False)) for row in rows] or [whole]
    lists = [it for it in whole.values() if isinstance(it, list) and set(map(type, it)) == {dict}]
    held = [it for it in lists if any(wanted & set(map(folded, _flat(each))) for each in it[:9])]
    return held[0] if len(held) == 1 else [whole]


def _flat(record: Record, prefix: str = "", depth: int = _DEPTH) -> Record:
    flat: Record = {}
    for name, value in record.items():
        if isinstance(value, dict) and depth:
            flat |= _flat(value, f"{prefix}{name}.", depth - 1)
        elif isinstance(value, dict | list):
            flat[prefix + name] = "(a list or an object)"
        else:
            flat[prefix + name] = "" if value is None else value
    return flat
