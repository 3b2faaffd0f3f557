"""Periods, and the order of rows in time."""
