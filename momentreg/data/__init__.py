"""DataFrames to arrays: dtypes, lags, the row mask and design matrices."""
