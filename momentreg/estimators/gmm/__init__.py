"""GMM with a weight matrix that is fixed in each step, 2SLS and 3SLS among them."""
