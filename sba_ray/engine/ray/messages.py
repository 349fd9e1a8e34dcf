"""Messages between actors are plain pickles.

They cost a fraction of Ray's own serialisation, and leave arrays writable. The user's faults travel
in them as values, so an exception from Ray means a death.
"""

import copyreg
import io
import pickle
from typing import Any

import numpy as np

from sba_ray.model.arrays import Array


def packed(message: Any) -> bytes:
    buffer = io.BytesIO()
    pickler = pickle.Pickler(buffer, pickle.HIGHEST_PROTOCOL)
    pickler.dispatch_table = copyreg.dispatch_table | {np.ndarray: _reduce}
    pickler.dump(message)
    return buffer.getvalue()


def _reduce(array: Array) -> Any:
    """For small arrays of floats, a third of the cost of NumPy's own way."""
    if array.dtype.char != "d" or not array.size:
        return array.__reduce__()
    return np.ndarray, (array.shape, "d", bytearray(array.tobytes()))
