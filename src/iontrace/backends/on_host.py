"""What the backends of the CPU have in common: there is no device, so nothing travels."""

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

Result = TypeVar("Result")


class OnHost:
    xp = np
    to_host = staticmethod(np.asarray)
    to_device = staticmethod(np.asarray)

    def bind_thread(self, device: int) -> None:
        """There is no device."""

    def feed(self, work: Callable[[], Result]) -> Result:
        return work()

    def fetch(self, *arrays: Any) -> list[NDArray[Any]]:
        return [np.asarray(array) for array in arrays]
