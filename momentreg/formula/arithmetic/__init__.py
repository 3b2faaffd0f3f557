"""Arithmetic in the parameters, with exact derivatives: nonlinear equations and hypotheses.

Start with ``programs``, which splits text such as ``y - a * exp(b * x)`` into parameters, data, and
the arithmetic that joins them. ``symbolic`` differentiates that arithmetic with SymPy, and compiles
it to NumPy functions that call those in ``primitives``. ``hypotheses`` uses both to evaluate a text
such as ``a / b = 1`` at the estimate.
"""
