"""Tests, confidence sets and resampling for a fitted model."""
