"""Writes files so that a crash or a reader never meets part of one."""

import os
import time
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import orjson
from msgspec import Struct

from sba_ray.model.designs import plain
from sba_ray.model.errors import ProblemError, RunError

_REPLACE_TRIES = 30


def json_line(value: Any) -> bytes:
    options = orjson.OPT_SERIALIZE_NUMPY | orjson.OPT_APPEND_NEWLINE
    try:
        return orjson.dumps(value, default=_spelt_out, option=options)
    except TypeError:  # as for a file's name that is not UTF-8, in a warning
        fields = _spelt_out(value) if isinstance(value, Struct) else value
        return orjson.dumps(plain(fields), option=options)


def _spelt_out(value: Any) -> Any:
    if not isinstance(value, Struct):
        return np.ndarray.tolist(value)
    names = zip(value.__struct_encode_fields__, value.__struct_fields__, strict=True)
    fields = {"type": value.__struct_config__.tag} | {key: getattr(value, it) for key, it in names}
    return {key: it for key, it in fields.items() if it is not None}


def replace(path: Path, content: bytes | Iterable[bytes]) -> None:
    partial = path.with_name(f".{path.name}.partial")
    try:
        with open(partial, "wb") as file:
            file.writelines([content] if isinstance(content, bytes) else content)
            file.flush()
            os.fsync(file.fileno())
        for _ in range(_REPLACE_TRIES):
            with suppress(PermissionError):  # Windows cannot replace a file while it is being read
                return os.replace(partial, path)
            time.sleep(0.1)
        os.replace(partial, path)
    except OSError as error:
        with suppress(OSError):
            partial.unlink()
        raise unwritable(path, error) from None


def make_folder(folder: Path) -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise ProblemError(f"{folder} cannot be used as a folder: {error.strerror}") from None


def unwritable(path: Path, error: OSError) -> RunError:
    return RunError(f"cannot write {path}: {error.strerror}")
