"""Tests of values and functions of the parameters."""
