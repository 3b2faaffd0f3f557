"""Tall matrices of dummies, which are kept as codes."""
