"""Estimators for a conditional restriction, ``E[residual | Z] = 0``, which needs no instruments.

Start with ``base``, which says what these estimators are given. They are of two sorts.

- ``smd`` (Berger's, and the default) and ``dl`` (Dominguez and Lobato's) minimise a weighted sum
  over pairs of residuals. Each file only supplies its weights, and ``pairwise/`` does the rest.
- ``optimal`` (one step with optimal instruments) and ``sel`` (smoothed empirical likelihood) start
  from ``smd``, and use kernel regression with a bandwidth. ``kernel_regression`` has what they
  share. ``sel_criterion`` and ``neighbourhoods`` evaluate the criterion of ``sel``.

``score_ratio`` has the likelihood ratio test of ``smd`` and ``optimal``.
"""
