"""The estimators. Each is a function of a model's moments and of a mass on their rows.

Start with ``base``, which says what an estimator must provide. An estimator is given a ``problem``
and returns an ``estimate``, with the ``influence`` rows from which its covariance is made.
``methods`` maps the names that ``fit`` takes to the classes, which come in four families:

- ``gmm``: one-step, two-step and iterated GMM, with OLS, 2SLS, 3SLS and SUR as special cases;
- ``kclass``: LIML, Fuller and their relatives, for one linear equation;
- ``likelihood``: empirical likelihood and its relatives, and continuously updated GMM;
- ``conditional``: methods for restrictions of the form ``E[residual | Z] = 0``.

The other modules are tools that the families share. ``quadratic`` minimises GMM's criterion, with
help from ``search``, ``jumps`` and ``runaway``. ``under_null`` fits under a hypothesis,
``efficient`` has the default test statistics, ``bias`` has the bias of order 1/n, and ``failures``
looks for the cause of a failed fit.
"""
