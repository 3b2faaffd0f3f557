"""The members of ``Results`` that need the data, in groups by the question that they answer."""
