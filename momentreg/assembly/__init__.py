"""A specification and a table joined into moments, with the names that go with them."""
