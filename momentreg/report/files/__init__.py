"""Tables and records as files."""
