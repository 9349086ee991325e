"""The backend and the GPUs of a job, as they are chosen where its tasks run."""

from typing import NamedTuple

from iontrace.backends.choice import choose_for_job
from iontrace.backends.cuda.device import cuda_versions, free_bytes
from iontrace.backends.cuda.feeders import PINNED_BYTES, on_device
from iontrace.backends.cuda.sharing import Share
from iontrace.backends.cuda.xics import INDEX_PEAK_BYTES
from iontrace.backends.race import Work
from iontrace.resources import Resources

#: Of a device's memory, the indexes of the runs that are open take at most this share.
_SHARE_FOR_INDEXES = 0.4


class Engine(NamedTuple):
    name: str
    reason: str
    versions: dict[str, str]
    #: Those of one process, and its share of the least memory that is free on any of them.
    devices: tuple[int, ...] = ()
    device_bytes: int = 0

    @property
    def pinned_bytes(self) -> int:
        return PINNED_BYTES * len(self.devices)

    def most_open_runs(self, n_peaks: int, threads: int) -> int:
        """Of so many threads, those whose runs fit at once, even if they should all be on one device."""
        if not self.devices:
            return threads
        n_fitting = int(_SHARE_FOR_INDEXES * self.device_bytes) // max(INDEX_PEAK_BYTES * n_peaks, 1)
        return min(threads, max(n_fitting, 1))


def choose_engine(resources: Resources, work: Work, share: Share | None = None) -> Engine:
    backend, reason, devices = choose_for_job(
        resources.backend, work, resources.workers, most_devices=resources.workers, share=share
    )
    if not devices:
        return Engine(backend.name, reason, {})
    least_free = min(on_device(each, free_bytes) for each in devices)
    return Engine(
        backend.name, reason, cuda_versions(), devices, least_free // (share.workers_per_device if share else 1)
    )
