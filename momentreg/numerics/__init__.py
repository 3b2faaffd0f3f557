"""Factorisations, Newton solvers, blocked sums and operators on plain arrays."""
