"""Keeps compiled functions on disk: in the package when it is built, and else in numba's cache."""

import hashlib
import sys
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

from numba.core.caching import FunctionCache, IndexDataCacheFile

_METHOD = Path(__file__).parents[1] / "method"
SHIPPED = _METHOD / "precompiled"
"""What was compiled when the package was built."""


class Cache(FunctionCache):
    """It is only ever a help: what fails is compiled again."""

    shipping = False
    """Whether to save into `SHIPPED`."""

    def __init__(self, function: Any) -> None:
        super().__init__(function)
        name = f"{function.__module__.removeprefix('sba_ray.method.')}.{function.__name__}"
        name += f".py{sys.version_info.major}{sys.version_info.minor}"
        folders = [SHIPPED] + [self._cache_path] * (not self.shipping)
        self._files = [IndexDataCacheFile(str(folder), name, _stamp()) for folder in folders]

    def load_overload(self, signature: Any, context: Any) -> Any:
        for file in self._files:
            self._cache_file = file
            try:
                found = super().load_overload(signature, context)
            except Exception:
                with suppress(OSError):
                    self.flush()  # or a damaged index would also spoil the saving
                continue
            # Two processes that save at once can leave the index pointing at each other's work.
            if found and found.signature.args == tuple(signature):
                return found
        return None

    def save_overload(self, signature: Any, result: Any) -> None:
        self._cache_file = self._files[-1]
        with suppress(Exception):
            super().save_overload(signature, result)


@cache
def _stamp() -> str:
    """Of all the compiled code, since a function's machine code holds that of those it calls."""
    sources = map(Path.read_bytes, sorted(_METHOD.rglob("*.py")))
    compiling = (source for source in sources if b"method.compiled import" in source)
    return hashlib.sha256(b"".join(compiling)).hexdigest()


def save_for_shipping() -> None:
    """Call this before any compiled function is defined."""
    SHIPPED.mkdir(exist_ok=True)
    Cache.shipping = True
