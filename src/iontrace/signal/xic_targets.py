"""What to trace, and where a run shows it."""

#: The variables of the ``runs`` dataset that take a library's ion to its place in one run.
FIT_VARIABLES = (
    "warp_rt_seconds",
    "warp_offset_seconds",
    "drift_rt_seconds",
    "drift_ppm",
    "bias_mz",
    "bias_ppm",
    "mobility_factor",
)
