"""The covariance of the estimates: the user's choice of it, and each way to compute it."""
