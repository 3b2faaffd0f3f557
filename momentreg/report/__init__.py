"""A plain record of a fit, and its rendering as a summary, a comparison or a plot."""
