"""The members of ``Results`` that need the data, grouped by the question that they answer.

Each module has one class that ``Results`` inherits from, and any class that its members return.
A member checks its arguments, calls ``inference`` or the estimator, and labels the answer.

- ``estimates``: how was the model fitted, on how many rows, and did the search succeed?
- ``predictions``: what does the model say about the response?
- ``hypotheses``: which values of the parameters do the data allow?
- ``instruments``: are the instruments valid, needed and strong?
- ``moments``: how well is each moment met, and how was it weighted?
- ``observations``: what does each row or cluster do to the estimate?
- ``sensitivity``: what survives if the moments are slightly wrong?
- ``bootstrap``: how does the estimate vary over resamples?
- ``dynamics`` and ``quantiles``: what panels, lags and quantile regressions add.
- ``regression``: the F tests and prediction intervals that users of statsmodels expect.
"""
