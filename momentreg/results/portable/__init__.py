"""The members that need no data, and so serve a saved result too."""
