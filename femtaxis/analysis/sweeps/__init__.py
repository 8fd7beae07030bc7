"""Run a study over a grid of cases, on Dask, and keep each result as it arrives."""
