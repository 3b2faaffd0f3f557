"""The kinds of model that have their own constructor, each in its own folder.

No kind imports another, and only ``momentreg.model`` imports any of them.
"""
