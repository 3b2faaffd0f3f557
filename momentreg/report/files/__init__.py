"""Files on disk.

``saved`` writes the record of a fit as JSON, and reads it back. ``atomic`` writes any file, for a
record or a table, so that a failure cannot leave half of it.
"""
