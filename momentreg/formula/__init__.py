"""Reads the text of a formula into a specification, without touching the values in the data.

Start with ``specs``, which has the result, and ``equations``, which makes it. The text
``y ~ log(x) + [e ~ z]`` passes through these modules, from the smallest pieces to the largest:

- ``tokens`` cuts it into names, numbers, operators and brackets.
- ``syntax`` reads a piece of arithmetic, such as ``log(x)``, as a Python syntax tree.
- ``binding`` turns that tree into code that can be run on the data. ``expressions`` has the
  classes that hold the code, and ``absences`` says how it treats missing values.
- ``terms`` expands a sum such as ``a * b + log(x)`` into terms, with the help of ``linear/``.
- ``equations`` reads a whole equation, by ``linear/`` or, if it is nonlinear, by ``arithmetic/``.
- ``stacking`` reads all equations of a model, with ``define=``, ``where=`` and ``each=``.

The other modules answer questions about the pieces. ``roles`` checks which terms can be exogenous,
``rowwise`` whether an expression reads other rows, and ``names`` which term a coefficient belongs
to. ``habits`` has the hints for users who write Stata or R.
"""
