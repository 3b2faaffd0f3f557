"""Tests, confidence sets and diagnostics, computed from a ``Fit``.

The code here returns arrays and small records; ``momentreg.results`` labels them for the user.
Start with ``outcomes``, which has the records that every test and confidence set returns.

A test of given values of the parameters takes one of two forms. A ``Profile`` fits the model again
under the null (see ``profiles``), and a ``DirectTest`` needs no such fit (see ``direct``).
``confidence_sets`` inverts either.

- ``hypotheses``: Wald, likelihood ratio and score tests.
- ``instruments``: whether instruments are valid, needed and strong; tests that allow weak ones.
- ``resampling``: the bootstraps.
- ``sensitivity``: inference that allows the moments to be slightly wrong.
- ``cautions``: the signs that a p-value may not keep its size.

Each of the other modules computes one kind of output: ``averaging`` (of two fits), ``clusters``
(the influence of each), ``effects`` (the absorbed ones), ``goodness`` (R-squared), ``long_run``
(effects in a model with lags), ``moment_table``, ``predictions``, ``pricing`` (the
Hansen-Jagannathan distance) and ``smooths`` (fitted spline terms).
"""
