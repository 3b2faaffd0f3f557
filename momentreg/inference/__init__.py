"""Covariances, tests, confidence sets and resampling for a fitted model."""
