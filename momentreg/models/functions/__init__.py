"""Models whose moments are a Python function that the user writes."""
