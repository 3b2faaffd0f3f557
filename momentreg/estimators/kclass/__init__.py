"""The k-class estimators of one linear equation."""
