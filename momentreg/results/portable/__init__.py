"""The members that need no data, and so serve both a fresh result and one loaded from a file.

``coefficients.py`` has the estimates and their tables, ``contrasts.py`` the t and Wald tests, and
``maketables.py`` the attributes that the package of that name reads. ``Results`` inherits them all.
So does ``LoadedResults``, in ``loaded.py``, for which ``saved_fit.py`` stands in for the fit.
"""
