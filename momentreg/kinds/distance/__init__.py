"""Minimum distance, simulated moments and indirect inference: behind ``Model.from_moments``.

The user gives some moments of the data, and a Python function mu(theta) that computes or simulates
what a model predicts for them. The estimate brings the two as close together as it can.

Start with ``recipe``, which builds the model from these parts:

data, published
    Read the data moments: rows whose means they are, or a published vector with its covariance.
model, output
    Call the user's function and differentiate it, and read what it returns.
moments
    The data less the model, in the form that estimators need.
messages
    The model's description, refusals and warnings.

After a fit, ``reporter`` adds to the summary.
"""
