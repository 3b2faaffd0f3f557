"""Tall matrices that are never held whole: dummies as codes, and rows in partitions."""
