"""From a model and the options of ``fit`` to an estimate with its covariance."""
