"""Estimators that reweight the observations until the moments hold, and their close relatives.

Start with ``family``, the estimator behind empirical likelihood (EL), exponential tilting (ET) and
the other likelihood methods. It is built from these modules:

- ``conditions``: what the solvers need to know about a criterion. ``cressie_read`` and ``tilted``
  supply that for the two families of criteria.
- ``saddle``: Newton's methods for such a criterion, from one starting point.
- ``search``: which starting points are tried, and in what order.
- ``mse_gamma``: the data-driven choice ``gamma="mse"``.

The relatives are ``three_step`` (Dovonon's estimators) and ``cue`` (continuously updated GMM).
``base`` has what ``family`` and ``three_step`` share.
"""
