"""Leverages: entries of a least-squares projection matrix, found without making any dummies.

The covariances HC2 and CR2, the wild bootstrap and the jackknife estimators need them, often in
models with thousands of fixed effects.

Start with ``hat``, which holds the projection. ``blocks`` applies functions of its diagonal blocks,
one for each cluster. ``weighted`` has what HC2 and CR2 need under sampling weights.
"""
