"""Whether the instruments are valid, needed and strong; tests that allow weak ones."""
