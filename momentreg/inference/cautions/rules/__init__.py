"""The rules: each is a function of a ``Case`` that yields what it finds.

``table`` lists them, with the types of p-value that each concerns, and says when their findings add
up to a caution. The rules themselves are grouped by cause:

- ``units``: too few clusters or observations for the standard errors;
- ``dependence``: correlation between rows that the covariance misses;
- ``instruments``: weak or many instruments, and a weight matrix estimated from too little;
- ``lags``: biases from lagged regressors;
- ``methods``: the limits of single estimators, and of the delta method.

The sizes in their comments are from the designs of ``benchmarks/calibration.py``.
"""
