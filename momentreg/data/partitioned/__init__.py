"""A Dask frame as a table, whose rows stay on the workers."""
