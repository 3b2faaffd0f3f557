"""Simulated data that the tests and the benchmarks share. Tests never import the benchmarks."""
