"""From a model and the arguments of ``Model.fit`` to an estimate with its covariance.

A call of ``Model.fit`` passes through these modules in order:

- ``prepared`` holds the model between fits, and builds it on the data when first needed;
- ``request`` sorts and checks the arguments, and decides which fits to make;
- ``run`` makes one fit, with the starting points of ``search_options``, inside ``guard``;
- ``fit`` has the outcome, a ``Fit``. ``base_fit`` has the part of it that needs no data.

``covariance`` computes each ``cov_type``, and ``refits`` repeats an estimate for the jackknife and
the bootstraps. ``review`` has the checks that follow an estimate, or a failure.
"""
