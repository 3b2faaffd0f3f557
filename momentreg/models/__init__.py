"""The kinds of model: each joins a specification and a table into named moments."""
