"""Messages between actors are plain pickles.

They cost a fraction of Ray's own serialisation, and leave arrays writable. The user's faults travel
in them as values, so an exception from Ray means a death.
"""

import copyreg
import io
import itertools
import pickle
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from sba_ray.model.arrays import Array
from sba_ray.model.observations import Sample

_received: dict[int, Sample] = {}
"""The samples of resampled inputs, as far as this process has been sent them."""


class Sender:
    """Packs messages for one worker, which is sent each observation of a sample only once."""

    def __init__(self) -> None:
        self._sent = WeakKeyDictionary[Sample, tuple[int, int]]()
        self._keys = itertools.count()

    def packed(self, message: Any) -> bytes:
        return packed(message, {Sample: self._news})

    def _news(self, sample: Sample) -> Any:
        """With a new sample, the worker is told which of its others are still in use."""
        known = self._sent.get(sample)
        key, count = known or (next(self._keys), 0)
        self._sent[sample] = key, len(sample)
        kept = None if known else [key for key, _ in self._sent.values()]
        return _caught_up, (key, sample.values[count:], kept)


def _caught_up(key: int, news: Array, kept: list[int] | None) -> Sample:
    if kept is not None:
        for gone in _received.keys() - kept:
            del _received[gone]
        _received[key] = Sample(news)
    elif len(news):
        _received[key].extended(news)
    return _received[key]


def packed(message: Any, reducers: dict[type, Any] | None = None) -> bytes:
    buffer = io.BytesIO()
    pickler = pickle.Pickler(buffer, pickle.HIGHEST_PROTOCOL)
    pickler.dispatch_table = copyreg.dispatch_table | {np.ndarray: _reduce} | (reducers or {})
    pickler.dump(message)
    return buffer.getvalue()


def _reduce(array: Array) -> Any:
    """For small arrays of floats, a third of the cost of NumPy's own way."""
    if array.dtype.char != "d" or not array.size:
        return array.__reduce__()
    return np.ndarray, (array.shape, "d", bytearray(array.tobytes()))
