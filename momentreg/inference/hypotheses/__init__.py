"""The three classical tests of hypotheses about the parameters.

``wald`` needs only the estimate and its covariance, and tests any functions of the parameters.
``ratio`` (for ``lr_test``) and ``score`` test given values of some parameters, usually by fitting
again under the null. ``profile_sets`` inverts a test of that sort to a confidence set.
"""
