"""A cube that stays on the device between the pass over its samples and the pass over its proteins."""

import threading

import numpy as np

from iontrace.backends.cuda import feeders
from iontrace.backends.cuda.device import free_bytes, load_cupy
from iontrace.backends.protocol import Bulk

#: Of the device's free memory.
_MOST_SHARE = 0.5


class Resident:
    """It is given up if it does not fit, or when anything else runs out of memory. Use it within ``feed``."""

    def __init__(self, shape: tuple[int, int]) -> None:
        self._shape = shape
        self._values: Bulk = None
        self._has_row = np.zeros(shape[0], bool)
        self._is_given_up = False
        self._making = threading.Lock()
        feeders.spares.add(self)

    @property
    def is_whole(self) -> bool:
        """This alone may be asked outside of ``feed``."""
        return bool(self._has_row.all())

    def keep(self, rows: slice, block: Bulk) -> None:
        cupy = load_cupy()
        with self._making:
            if self._values is None and not self._is_given_up:
                self._is_given_up = block.dtype.itemsize * np.prod(self._shape) > _MOST_SHARE * free_bytes()
            if self._is_given_up:
                return
            if self._values is None:
                self._values = cupy.empty(self._shape, block.dtype)
                # The pool may have handed out memory that this stream is still working in.
                cupy.cuda.get_current_stream().synchronize()
        self._values[rows] = block
        cupy.cuda.get_current_stream().synchronize()
        self._has_row[rows] = True

    def copy_of(self, region: tuple[slice, slice]) -> Bulk:
        return self._values[region].copy()

    def give_up(self) -> None:
        self._is_given_up = True
        self._has_row[:] = False
        self._values = None
