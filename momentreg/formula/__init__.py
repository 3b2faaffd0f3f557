"""Text to a specification, with no data."""
