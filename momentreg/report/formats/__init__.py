"""The formats of a table other than plain text, one to a module.

Each module has one function that renders a ``Grid``, the table of strings in ``report.grid``, and
escapes whatever is special in its format. ``markdown`` is a short one to start with.
"""
