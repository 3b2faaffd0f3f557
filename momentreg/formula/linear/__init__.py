"""The grammar of linear formulas, in which ``+``, ``*`` and ``:`` combine terms, not numbers.

Start with ``spellings``, which reads a linear equation in each of the ways that its instruments can
be written. ``lists`` reads the terms that are given apart from an equation, such as ``absorb=``.

Both leave each sum of terms to ``formula.terms``, which expands it in two steps: ``placeholders``
replaces every name and call by a simple word, and ``algebra`` multiplies out those words.
"""
