"""Estimators of one linear equation that work from projections on its instruments.

- ``family``: the k-class, with LIML and Fuller's modification. Start here.
- ``projections``: the cross-products from which those are computed.
- ``jackknife``: k-class refits without each cluster, for jackknife standard errors.
- ``ujive``: the unbiased jackknife IV estimator, for many instruments.
"""
