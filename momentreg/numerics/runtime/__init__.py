"""How work is run: on threads, processes or Dask, within memory, and with a progress bar.

Nothing here changes a result. Sums are added in a fixed order and each replicate has its own seed,
so the numbers are the same on any number of cores.

- ``passes`` sums over blocks of rows; start there. ``threads`` limits the threads of BLAS.
- ``partitions`` and ``dask_passes`` do such sums over a Dask frame.
- ``replicates`` runs bootstrap draws and simulations, with ``dask_workers`` on a cluster.
- ``memory`` refuses a request that is too large, and ``progress`` shows the bars.
"""
