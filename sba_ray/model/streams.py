"""Random streams keyed by what the work is, never by who does it or when."""

import hashlib
from enum import IntEnum
from functools import lru_cache
from typing import Any

import numpy as np


class Purpose(IntEnum):
    """The values are part of every stored seed's meaning: never renumber them."""

    DATA = 0
    DRAW = 1
    NOISE = 2
    SEED = 3
    PROBE_DRAW = 4
    PROBE_NOISE = 5
    PROBE_SEED = 6
    PROBE_DIRECTION = 7


@lru_cache(maxsize=64)
def stream_key(seed: int, macro: int = 0) -> tuple[int, int]:
    """The 128-bit key shared by all the streams of one macro-replication."""
    digest = hashlib.blake2b(f"{seed}/{macro}".encode(), digest_size=16).digest()
    return int.from_bytes(digest[:8], "little"), int.from_bytes(digest[8:], "little")


class _Generator(np.random.Generator):
    def spawn(self, n_children: int) -> list[np.random.Generator]:
        return [np.random.default_rng(self.integers(2**63, size=2)) for _ in range(n_children)]


class _Seeds(np.random.SeedSequence):
    """Libraries seed generators of their own from this, so it follows from the stream.

    NumPy's own would be the same for every seed, and depend on what else the worker had run.
    """

    bits: Any = None

    def _next(self) -> np.random.SeedSequence:
        return np.random.SeedSequence(0 if self.bits is None else self.bits.random_raw(2))

    def spawn(self, n_children: int) -> list[Any]:
        return self._next().spawn(n_children)

    def generate_state(self, n_words: int, dtype: Any = np.uint32) -> Any:
        return self._next().generate_state(n_words, dtype)

    def __reduce__(self) -> Any:
        return np.random.SeedSequence, (0 if self.bits is None else _place(self.bits),)


def _place(bits: np.random.Philox) -> list[int]:
    place = bits.state["state"]
    return [*place["key"].tolist(), *place["counter"].tolist()]


class Philox(np.random.Philox):
    """Named as NumPy's, which checks a state against the name of the class."""

    def jumped(self, jumps: int = 1) -> Any:
        # NumPy's own jump would land on the next stage's stream.
        return np.random.Philox([*_place(self), jumps])


class Stream:
    """One generator that can be pointed at any stream.

    Philox is counter-based, so each (purpose, input, stage, replication) owns a separate run of
    2**64 blocks, and moving to one costs a fortieth of building a generator.
    """

    __slots__ = ("_bits", "_counter", "_position", "_state", "rng")

    def __init__(self) -> None:
        seeds = _Seeds(0)
        self._bits = seeds.bits = Philox(seeds)
        self._counter = [0, 0, 0, 0]
        self._position = {"counter": self._counter, "key": (0, 0)}
        self._state = {
            "bit_generator": "Philox",
            "state": self._position,
            "buffer": (0, 0, 0, 0),
            "buffer_pos": 4,
            "has_uint32": 0,
            "uinteger": 0,
        }
        self.rng: np.random.Generator = _Generator(self._bits)

    def aim(self, key: tuple[int, int], purpose: int, stage: int, input: int = 0) -> "Stream":
        """Choose the streams that `start` picks among."""
        self._position["key"] = key
        self._counter[2] = stage + 1  # stages begin at -1
        self._counter[3] = purpose << 32 | input
        return self

    def start(self, replication: int = 0) -> np.random.Generator:
        """The generator, at the beginning of that replication's stream."""
        self._counter[1] = replication
        self._bits.state = self._state  # type: ignore[assignment]
        return self.rng
