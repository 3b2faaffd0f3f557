"""GMM with a weight matrix that is fixed within each step.

Start with ``onestep``, whose class the others extend.

- ``onestep``: GMM with a given weight matrix.
- ``twostep``: efficient GMM, in two steps or iterated.
- ``least_squares``: OLS, 2SLS, 3SLS and SUR, as special cases of those two.
- ``sequential``: one-step GMM on a system, one stage of equations at a time.
- ``step``: the misspecification-robust influence rows of one step.
- ``effects_only``: the stand-in for a model that has absorbed effects and no coefficient.

Continuously updated GMM is in ``estimators.likelihood``.
"""
