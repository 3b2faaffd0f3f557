"""The variance of the moments, and the weight matrices of GMM.

Start with ``dependence``, which says how rows may be correlated, and has independent rows and
clusters. ``serial`` and ``spatial`` add time and space, ``bandwidth`` chooses the lags of HAC, and
``records`` has the small records that they share.

``weighting`` defines a weight matrix, with the derivatives that robust standard errors need, and
has the common ones. The others are in ``homoskedastic``, ``metric`` (dynamic panels), ``payoffs``
(asset pricing) and ``within`` (Poisson models with fixed effects).
"""
