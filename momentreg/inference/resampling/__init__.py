"""Bootstraps: of the estimates, and of test statistics under their null.

Start with ``bootstrap``, which refits the model on each draw, for ``Results.bootstrap``. Its draws
come from ``resamplers``, and ``units`` decides which groups of rows they keep whole.

``overidentification`` and ``score`` use the same draws for ``j_test(reps=)`` and
``score_test(reps=)``. ``pvalues`` turns their statistics into a p-value.

``wild`` is the wild cluster bootstrap with the null imposed, for ``Results.wild_test``. It refits
nothing: ``wild_statistics`` computes every draw from sums by cluster.
"""
