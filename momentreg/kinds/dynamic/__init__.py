"""Dynamic panels, fitted by difference or system GMM: the code behind ``Model.dynamic``.

The model is ``y_it = x_it'b + effect_i + error_it``, with many entities, few periods, and lags of y
among the regressors. A transform such as the first difference removes the effect, and lagged
variables serve as instruments. The entity is the observation. Where programs disagree, this follows
Stata's xtabond2.

Start with ``recipe``, which calls the others in about this order:

options, grammar, instrument_sets
    Check the arguments, and parse the equation and the instruments.
panel_data
    Choose the rows, and place them by period and entity.
instrument_builder, rank
    Make the instruments, and find the redundant ones.
equation
    Make the residual.
moments/, source
    The moments as arrays; their start and bounds, and the checks of identification.
messages, built
    The model's description and warnings, and the finished model.

After a fit, ``reporter`` adds to the summary, and ``serial_correlation`` has the AR tests.
"""
