"""Whole jobs: plan the tiles, run the stages on Dask, and commit the result."""
