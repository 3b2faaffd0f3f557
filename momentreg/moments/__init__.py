"""Moment conditions as arrays: the interface between models and estimators.

A model says that the moments g_i(theta) of each observation have mean zero at the true parameters.
This package computes them and their derivatives, and knows nothing of formulas or data frames.

Start with ``protocol``, which defines ``Moments``, and ``source``, which bundles them with all else
that an estimator may know of a model. The rest:

- ``instrumented``: residuals times instruments, the moments of most models. ``columns`` holds
  their data, and ``projected`` views one linear equation as two least-squares projections.
- ``nonlinear``: nonlinear equations, and moments given as a Python function.
- ``separable``: moments that are data less a model's prediction, as in minimum distance.
- ``wrappers``, ``violations`` and ``summed``: moments made from other moments.
- ``first_steps``: regressions whose fitted values enter the moments.
- ``coordinates`` and ``scales``: the solvers' parameters, and what is a large change in them.
- ``variance``: the covariance of the moments, and GMM's weight matrices.
"""
