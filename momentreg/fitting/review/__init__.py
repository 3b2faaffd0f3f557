"""A second look at a model, once it has an estimate or has failed to give one."""
