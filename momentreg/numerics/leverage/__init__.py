"""Entries of a projection matrix, from factor codes and never from dense dummies."""
