"""The covariance of the estimates: the user's choice of it, and each way to compute it.

Start with ``types``, the table of all values of ``cov_type``. Before a fit, ``settings`` reads the
chosen type's ``cov_kwds`` into the records of ``options``, and ``dependences`` says how the rows
depend on each other. ``periods`` and ``time_series`` add what serial correlation needs.

After a fit, ``parameters`` chooses how to compute the covariance. Most come from the influence
rows, in ``sandwich``. HC2, HC3 and CR2 are in ``leverage``, which leans on ``two_stage``, and CR3
is in ``jackknife``.
"""
