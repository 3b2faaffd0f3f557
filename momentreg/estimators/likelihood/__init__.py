"""Generalised empirical likelihood, CUE and the three-step estimators."""
