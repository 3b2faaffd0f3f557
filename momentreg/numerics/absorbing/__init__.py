"""Least squares on fixed effects, solved without making their dummies.

Start with ``absorber``. It eliminates the factor with the most levels exactly, and leaves the
equations of the other factors to ``schur``. ``streamed`` does the same for a Dask frame.
"""
