"""The Moments protocol, its models and wrappers, first steps and moment covariances."""
