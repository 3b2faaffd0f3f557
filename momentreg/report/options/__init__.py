"""How what the user types for a table is read: its keywords, and the names of its rows."""
