"""The public functions that take several fitted results.

``comparison.py`` has ``compare``, which sets fits side by side in a table, and
``statsmodels_fits.py`` lets a statsmodels result be one of its columns. ``averaging.py`` has
``average``, which combines a robust fit with a more precise one that may be biased.
"""
