"""Reading the user's columns, and making each one either float64 numbers or a factor.

Start with ``frames``, which fetches columns by name, and calls on ``foreign`` for libraries other
than pandas. ``dtypes`` then decides what a column is. ``levels`` tidies the levels of a factor,
and ``disguises`` catches numbers and dates that arrived as text.
"""
