"""What can still be said of the true parameters if some moments are slightly wrong.

Start with ``violations``, which defines a violation of a moment and finds its first-order effect on
the estimate. Two kinds of interval build on it:

- ``plausible``, for a range or a prior for each violation (Conley, Hansen and Rossi 2012);
- ``bias_aware``, for a bound on their joint size (Armstrong and Kolesár 2021).
"""
