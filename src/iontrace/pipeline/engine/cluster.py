"""Running a job's tasks on the workers of a Dask scheduler, which share its file system."""

import logging
import os
import pickle
import threading
import uuid
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import partial
from itertools import count
from pathlib import Path
from typing import Any

from distributed import Client, KilledWorker, as_completed, get_worker
from distributed.comm import CommClosedError
from rich.progress import Progress

from iontrace.backends.cuda.device import NoDevice, claim_devices
from iontrace.backends.cuda.feeders import borrowed_thread
from iontrace.backends.cuda.sharing import Share, deal_devices, look_at_devices
from iontrace.backends.race import Work
from iontrace.errors import InputError
from iontrace.paths import local_path
from iontrace.pipeline.engine.executor import Executor, in_turn
from iontrace.pipeline.engine.hardware import Engine, choose_engine
from iontrace.pipeline.engine.shared_task import SharedTask, shared
from iontrace.resources import DEFAULT_BYTES, Resources
from iontrace.thread_limits import bounded_threads

_CONNECT_SECONDS = 20
#: Dask pauses a worker at 80% of its limit, and kills it at 95%.
_SHARE_OF_LIMIT = 0.7
_SCHEDULER_GONE = "The scheduler has gone. Start it again and run the same command, which resumes."

_thread = threading.local()
_thread_numbers = count()


class ClusterExecutor(Executor):
    is_remote = True

    def __init__(self, progress: Progress, client: Client, folder: Path) -> None:
        super().__init__(progress)
        self._client = client
        self._folder = folder
        self._uses_devices = False

    def choose_engine(self, resources: Resources, work: Work) -> Engine:
        """On a worker. This machine may be a login node, without the workers' GPUs."""
        shares = self._deal_devices() if resources.backend in ("auto", "cuda") else {}
        lacking = sorted(address for address, share in shares.items() if not share.numbers)
        if 0 < len(lacking) < len(shares):
            cause = f"the worker {lacking[0]} has no GPU, though others have"
            if resources.backend == "cuda":
                raise NoDevice(cause, "Start only workers that have one")
            return Engine("numba", cause, {})
        (engine,) = self.map("Reaching the workers", partial(_choose_engine, resources, work), [shares])
        self._uses_devices = bool(engine.devices)
        return engine

    def _deal_devices(self) -> dict[str, Share]:
        try:
            sights = self._client.run(look_at_devices, on_error="ignore")
            workers = self._client.scheduler_info(n_workers=-1)["workers"]
        except (OSError, CancelledError):
            raise InputError(_SCHEDULER_GONE) from None
        return deal_devices(
            {address: sight for address, sight in sights.items() if address in workers},
            hosts={address: worker["host"] for address, worker in workers.items()},
            threads={address: worker["nthreads"] for address, worker in workers.items()},
        )

    def _run(
        self,
        label: str,
        task: Callable[[Any], Any],
        items: Sequence[Any],
        threads: int | None,
        advance: Callable[[], None],
    ) -> list[Any]:
        if self._uses_devices:  # dealt out for each stage, as workers come and go
            task = partial(_on_own_device, self._deal_devices(), task)
        with shared(self._folder, task, threads) as sent:
            return self._gather(label, partial(_work, sent), items, advance)

    def _gather(
        self, label: str, work: Callable[[bytes], Any], items: Sequence[Any], advance: Callable[[], None]
    ) -> list[Any]:
        name = uuid.uuid4().hex
        places = {f"{label}-{name}-{at}": at for at in range(len(items))}
        receipts: list[Any] = [None] * len(items)
        futures = []
        try:
            # As bytes, or Dask would search the items for keys and take them apart.
            futures = self._client.map(work, [pickle.dumps(item) for item in items], key=list(places))
            for future in as_completed(futures, loop=self._client.loop):
                receipts[places[future.key]] = future.result()
                advance()
        except KilledWorker:
            raise InputError(
                f"Workers kept dying in the stage {label!r}, most likely for lack of memory. Give them more, or "
                "lower --memory, and run the same command, which resumes."
            ) from None
        except (CancelledError, CommClosedError):
            raise InputError(_SCHEDULER_GONE) from None
        finally:
            with suppress(OSError, RuntimeError, AttributeError):
                self._client.cancel(futures)
        return receipts


@contextmanager
def connected(scheduler: Any) -> Iterator[Client]:
    """To an address or a scheduler file. A client of the user's own stays open. No port is opened here."""
    if isinstance(scheduler, Client):
        if scheduler.asynchronous or scheduler.status != "running":
            raise InputError("The Dask client is closed or asynchronous. Pass a running, blocking one.")
        yield scheduler
        return
    place = str(scheduler)
    file = None if "://" in place else local_path(place)
    where: dict[str, Any] = {"scheduler_file": str(file)} if file and file.is_file() else {"address": place}
    if "address" in where and ":" not in place:
        raise InputError(f"{place}: this is no scheduler file, and no address such as tcp://node1:8786. Check it.")
    try:
        client = Client(**where, timeout=_CONNECT_SECONDS, set_as_default=False, direct_to_workers=False)
    except (OSError, ValueError, KeyError) as error:
        raise InputError(
            f"{place}: no Dask scheduler answers ({error}). Check the address, and that `dask scheduler` runs there."
        ) from None
    with client:
        yield client


def cluster_resources(client: Client, resources: Resources) -> Resources:
    """Tasks are sized for the least memory and the most threads that a worker has."""
    if not client.nthreads():
        logging.getLogger("iontrace").info("Waiting for the scheduler's first worker.")
        client.wait_for_workers(1)
    workers = client.scheduler_info(n_workers=-1)["workers"].values()
    threads = [worker["nthreads"] for worker in workers]
    limits = [int(_SHARE_OF_LIMIT * worker["memory_limit"]) for worker in workers if worker["memory_limit"]]
    if resources.is_memory_given:
        limits.append(resources.memory_bytes)
    memory = min(limits, default=DEFAULT_BYTES)
    return replace(resources, workers=max(threads), slots=sum(threads), memory_bytes=memory)


def _work(sent: SharedTask, item: bytes) -> Any:
    task, turns = sent.load()
    with bounded_threads(1):
        return in_turn(turns, task, pickle.loads(item))


def _own_share(shares: dict[str, Share]) -> Share:
    """A worker that has joined since the devices were dealt out chooses one by its process."""
    address = get_worker().address
    if address not in shares:
        sight = look_at_devices()
        numbers = (0 if sight.owns_first else os.getpid() % len(sight.bus_ids),) if sight.bus_ids else ()
        shares[address] = Share(numbers)
    return shares[address]


def _choose_engine(resources: Resources, work: Work, shares: dict[str, Share]) -> Engine:
    return choose_engine(resources, work, _own_share(shares) if shares else None)


def _on_own_device(shares: dict[str, Share], task: Callable[[Any], Any], item: Any) -> Any:
    if not hasattr(_thread, "number"):
        _thread.number = next(_thread_numbers)
    try:
        devices = claim_devices(_own_share(shares).numbers).numbers
    except NoDevice as absent:
        raise NoDevice(f"on the worker {get_worker().address}, {absent.cause}", absent.remedy) from None
    with borrowed_thread(devices[_thread.number % len(devices)]):
        return task(item)
