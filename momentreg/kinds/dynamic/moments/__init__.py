"""The moments of a dynamic panel, whose observation is the entity."""
