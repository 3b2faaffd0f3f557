"""Marginal models for panels, fitted by quadratic inference functions (QIF)."""
