"""Moments that are not linear in the parameters, and equations made from other equations.

From a formula:

- ``residual``: a nonlinear residual, with exact derivatives.
- ``tied``: an equation in which one parameter stands in several places.
- ``subsets``: an equation, linear or not, that holds only on some rows.

From a Python function:

- ``differenced``: its moments, with numerical derivatives.
- ``jumps``: the search for moments that jump, and the wide differences that give their slopes.

Start with ``residual`` or ``differenced``. The moments of Poisson, quantile and other special
models are with those models, under ``momentreg.kinds``.
"""
