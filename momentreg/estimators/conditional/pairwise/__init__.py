"""What the estimators that minimise a sum over pairs of residuals share: ``smd`` and ``dl``.

Start with ``estimator``, which describes the method and chooses its form. It is built on:

- ``weights``: the weight of each pair of rows. ``related`` says which pairs are left out.
- ``criterion``: the sum and its derivatives, built from the arrays in ``pairs``.
- ``search``: the search for its minimum. ``starts`` improves the starting points, and ``minima``
  chooses among several local minima.
"""
