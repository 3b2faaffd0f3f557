"""Models whose moments are a Python function that the user writes.

Start with ``recipe``, which builds such a model. It draws on the others:

- ``callbacks``: calls the user's functions, and checks what they return.
- ``first_steps``: fits the regressions of ``first_step=``, whose fitted values the function gets.
- ``findings``: what a fit has shown about jumps in the function, and the messages on them.
- ``ordering``: warns of a function that takes lags of rows that are out of order.
"""
