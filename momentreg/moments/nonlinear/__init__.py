"""The moments of each kind of model beyond linear equations."""
