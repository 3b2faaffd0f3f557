"""Quantile and IV quantile regression: the code behind ``Model.quantile``.

At the quantile tau, a share tau of the residuals u is negative, whatever the instruments z. So
``E[z (1{u > 0} - (1 - tau))] = 0``. The indicator has no derivative, and is replaced by the normal
distribution function ``Phi(u / h)``, for a small bandwidth h. These are the smoothed estimating
equations of Kaplan and Sun (2017).

Start with ``recipe``, which builds the model from these parts:

moments
    The smoothed indicator, and the moments of one quantile or several.
search
    Each quantile's bandwidth and starting values. It relies on ``bandwidth`` for the default rule,
    on ``criterion`` for a local search, and on ``controls`` for a sturdier one in linear equations.
messages
    The model's notes and warnings.
cautions
    The reasons why a quantile's tests may not keep their size.
view, built
    Each quantile's predictions and residuals, and the finished model.

After a fit, ``reporter`` adds to the summary.
"""
