"""The linear algebra on columns of data that every kind of model needs while it is built.

Start with ``stacks``, whose ``Stack`` finds the redundant columns and makes the rest orthogonal.

- ``dummies`` and ``streamed``: a stack of very many dummies, and a stack on a Dask frame;
- ``roles``: which columns of a linear equation are endogenous, redundant or unidentified;
- ``series``: spline and polynomial bases, for ``s()`` and ``expect()``;
- ``partialling``: absorbed effects and smooth terms, taken out of columns and added back;
- ``estimability``: which new rows can be predicted after redundant columns were dropped;
- ``rank``: the rank of a badly scaled matrix, such as the moment rows of a nonlinear model.
"""
