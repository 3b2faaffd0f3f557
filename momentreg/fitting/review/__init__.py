"""A second look at a model, once it has an estimate or has failed to give one.

After an estimate, ``rebuilding`` fits again if the model should have been built another way, and
``estimate_warnings`` warns of faults that show only there.

The other modules explain a failure. Each gives only a cause that it has checked on the data:

- ``singularity``: the covariance of the moments is singular;
- ``adding_up``: the residuals of a system's equations cancel, exactly or nearly;
- ``missing_errors``: a parameter has no standard error;
- ``null_failures``: a fit under a null hypothesis has no solution.
"""
