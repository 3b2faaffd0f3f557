"""Running the code of an expression, such as ``log(x)`` or ``I(g == 'a')``, on columns.

Start with ``running``, which compiles and runs the code. ``operands`` prepares the columns that it
runs on, and ``functions`` has what it can call. Two modules rewrite the code first: ``exactness``
makes it see a factor's values and every digit of an identifier, and ``memory`` makes it reuse on
new rows what it learnt from the sample. ``comparisons`` and ``logic`` do the work of ``<``, ``==``,
``&``, ``ifelse`` and the like.
"""
