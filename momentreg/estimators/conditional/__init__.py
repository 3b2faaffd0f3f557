"""Estimators for ``E[residual | Z] = 0``."""
