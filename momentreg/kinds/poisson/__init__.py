"""Exponential means: PPML and IV-PPML."""
