"""Stand-ins for tall arrays that are too large to hold whole.

They take NumPy's operators, so the same estimators run on them and on arrays. Start with ``base``,
which says what a stand-in provides. There are two:

- ``implicit`` has a matrix of many dummy columns, which ``cells`` keeps as codes.
- ``tall`` has an array whose rows lie in the partitions of a Dask frame. ``by_level`` gathers its
  sums by group.

Code outside ``numerics`` never asks which it has. It calls the functions of ``numerics.arrays``.
"""
