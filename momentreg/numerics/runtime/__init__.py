"""How work runs: threads, progress bars, and replicates on processes or Dask."""
