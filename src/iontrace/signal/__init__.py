"""Within a run: centroids, calibration, alignment, XICs and peaks."""
