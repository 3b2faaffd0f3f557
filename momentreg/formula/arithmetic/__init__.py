"""Arithmetic in the parameters: residuals, definitions and hypotheses, with their derivatives."""
