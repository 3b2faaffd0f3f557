"""Quantile and IV quantile regression."""
