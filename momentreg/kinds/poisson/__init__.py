"""Exponential means, fitted by Poisson moments (PPML and IV-PPML): behind ``Model.poisson``.

The model is ``E[z (y - mu)] = 0``, with ``mu = exp(x'b + offset + effects)`` and instruments z. The
outcome y must not be negative, but need not be a count. Without instruments z is x, which gives
Poisson pseudo-maximum likelihood (PPML).

Start with ``recipe``, which calls the others in about this order:

rows, separation
    Drop the rows that no finite estimate can fit.
messages, offsets
    Warn of biased estimates, and of an offset that is not a logarithm.
source, start
    Turn the linear model's arrays into the exponential model's, and find starting values.
moments, effects
    The moments with absorbed effects, which are solved out at every value of the parameters.
view, zero_levels
    Predictions and residuals.
reporter
    The regression by which the cautions judge a fit.
"""
