"""When each row was observed, which lags and methods for serial correlation need to know.

Start with ``timeline``, which reads ``entity=`` and ``time=`` and makes a ``calendar``: the index
that finds the row some periods before another. ``periods`` turns a time column into consecutive
whole numbers, with the help of ``dates``. Without ``time=``, ``order`` decides the order of the
rows, from the signs of time that ``clocks`` finds in the data.

Two modules serve expressions. ``coarsening`` lets '1979' stand for all periods of that year, and
``statistics`` gives a mean or the like one value inside and outside a lag.
"""
