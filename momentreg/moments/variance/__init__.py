"""The variance of the moments: dependence between rows, bandwidths and weight matrices."""
