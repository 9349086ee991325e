"""Dealing out the devices of a cluster's nodes to its workers."""

import sys
from collections import defaultdict
from collections.abc import Mapping
from typing import NamedTuple

from iontrace.backends.cuda.device import NoDevice, count_devices, load_cupy


class Sight(NamedTuple):
    """The devices that a worker sees."""

    #: In its own numbering. These name a device alike in every process.
    bus_ids: tuple[str, ...]
    #: dask-cuda shows a worker all devices, with its own first.
    owns_first: bool


class Share(NamedTuple):
    numbers: tuple[int, ...]
    #: Of all the workers that see the same devices.
    cores_per_device: float = 0
    workers_per_device: int = 1


def look_at_devices() -> Sight:
    """This opens none."""
    try:
        bus_ids = tuple(load_cupy().cuda.Device(number).pci_bus_id for number in range(count_devices()))
    except NoDevice:
        bus_ids = ()
    return Sight(bus_ids, owns_first="dask_cuda" in sys.modules)


def deal_devices(sights: Mapping[str, Sight], hosts: Mapping[str, str], threads: Mapping[str, int]) -> dict[str, Share]:
    """All are by a worker's address. Workers of one host that see the same devices take them in turn."""
    neighbours = defaultdict[tuple[str, ...], list[str]](list)
    for address, sight in sorted(sights.items()):
        if sight.bus_ids:
            neighbours[hosts[address], *sorted(sight.bus_ids)].append(address)
    shares = dict.fromkeys(sights, Share(numbers=()))
    for (_, *bus_ids), addresses in neighbours.items():
        cores_per_device = sum(threads[address] for address in addresses) / len(bus_ids)
        workers_per_device = -(-len(addresses) // len(bus_ids))
        for rank, address in enumerate(addresses):
            sight = sights[address]
            own = sight.bus_ids[:1] if sight.owns_first else bus_ids[rank % len(bus_ids) :: len(addresses)]
            numbers = tuple(map(sight.bus_ids.index, own[: threads[address]]))
            shares[address] = Share(numbers, cores_per_device, workers_per_device)
    return shares
