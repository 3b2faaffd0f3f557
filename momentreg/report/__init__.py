"""Reports of a fit: its summary, a comparison with other fits, plots, and the saved file.

Start with ``record``. A ``Record`` holds all that a report says about one fit, as plain values, so
a fit that was loaded from a file gives the same tables as a fresh one.

- ``of_fit`` computes the record. No other part of this folder sees the model or the data.
- ``summary`` arranges one record as a ``Grid``, a table of strings, and ``comparison`` arranges
  several. ``coefficients``, ``footer`` and ``options`` supply their parts.
- ``table`` has ``Summary``, which users get. It prints its grid, or renders it through ``formats``.
- ``files`` writes files safely, and saves and loads a record.
- ``plots`` draws numbers that the caller has computed.
"""
