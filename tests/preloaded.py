"""What the server of jobs that are to be killed does once, and each job would otherwise spend most of its life on."""

import gc

import distributed  # noqa: F401 - Dask imports it to look for a client
from numba.core.registry import cpu_target

cpu_target.target_context.refresh()
gc.freeze()
gc.set_threshold(50_000)
