"""Keeps compiled functions on disk: in the package when it is built, and else in numba's cache."""

import hashlib
import sys
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

from numba.core.caching import CompileResultCacheImpl, FunctionCache, IndexDataCacheFile

_BESIDE_THE_SOURCE: Any = CompileResultCacheImpl._locator_classes[1]


class _ReadOnly(_BESIDE_THE_SOURCE):
    def ensure_cache_path(self) -> None:
        """What was shipped can be read, even where nothing can be written."""


class _Anywhere(CompileResultCacheImpl):
    _locator_classes = (*CompileResultCacheImpl._locator_classes, _ReadOnly)


class Cache(FunctionCache):
    """It is only ever a help: what fails is compiled again."""

    _impl_class = _Anywhere
    shipping = False
    """Whether to save into the package."""

    def __init__(self, function: Any, compiler: str) -> None:
        """`compiler` is the file of the module that compiles. All that use it lie in its folder,
        and what is compiled for the package goes there too."""
        super().__init__(function)
        name = f"{function.__module__.split('.', 2)[-1]}.{function.__name__}"
        name += f".py{sys.version_info.major}{sys.version_info.minor}"
        shipped, stamp = Path(compiler).with_name("precompiled"), _stamp(Path(compiler))
        if self.shipping:
            shipped.mkdir(exist_ok=True)
        folders = [shipped] + [self._cache_path] * (not self.shipping)
        self._files = [IndexDataCacheFile(str(folder), name, stamp) for folder in folders]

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
def _stamp(compiler: Path) -> str:
    """Of all the compiled code, since a function's machine code holds that of those it calls."""
    sources = map(Path.read_bytes, sorted(compiler.parent.rglob("*.py")))
    compiling = (source for source in sources if f".{compiler.stem} import".encode() in source)
    return hashlib.sha256(b"".join(compiling)).hexdigest()


def save_for_shipping() -> None:
    """Call this before any compiled function is defined."""
    Cache.shipping = True
