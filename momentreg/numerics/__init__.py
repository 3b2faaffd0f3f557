"""Numerical tools that work on plain arrays, and know nothing of models or data frames.

Start with ``arrays``, which has the operations on tall matrices that the whole package uses.

- Small matrices: ``linalg``.
- Searches: ``newton`` minimises, ``roots`` solves equations, and ``inversion`` finds the intervals
  of a confidence set. ``differences`` gives numerical derivatives.
- Regression: ``projection`` does least squares, with ``absorbing`` for fixed effects and
  ``splines`` for series bases. ``leverage`` has hat matrices, and ``groupings`` relates factors.
- Sums over pairs of rows: ``kernels`` and ``within``.
- P-values and critical values: ``distributions``.
- Large data: ``virtual`` has stand-ins for arrays, and ``runtime`` has threads and Dask.
"""
