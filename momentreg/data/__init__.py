"""From the user's data frame to the arrays of a model.

The steps, in the order in which a model takes them:

1. ``reading`` fetches each column from the user's data, and makes it numbers or a factor.
2. ``table`` evaluates the formula's expressions on those columns, and finds their missing values.
   ``evaluation`` runs the code of an expression, and ``time`` finds the rows that lags refer to.
3. ``sample`` chooses the rows that the model uses, and ``chosen_rows`` remembers the choice.
4. ``design`` turns terms into the named ``columns`` of a design matrix, with the help of
   ``coding`` and ``interactions``.

``groups`` and ``clusters`` number the groups for fixed effects and for clustered standard errors.
``partitioned`` takes the same steps for a Dask frame. Start with ``table.py``.
"""
