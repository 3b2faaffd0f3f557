"""From a fit to its record: the labels, notes and headline tests that every report shows."""
