"""A Dask frame as a table whose rows stay on the workers.

Start with ``table``, which chooses the sample and stands for it. It begins with a ``census``: one
pass that counts the usable rows, and brings back a row for each level of each factor. ``pieces``
is what a worker does with one partition, and ``rows`` runs the later passes over all of them.
"""
