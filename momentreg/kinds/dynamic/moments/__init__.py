"""The moments of a dynamic panel, as arrays. The observation is the entity.

Entity i has the moments ``g_i = Z_i'(e_i; u_i)``. Here u_i holds its residuals in levels, e_i holds
them after a transform has removed the entity's effect, and Z_i holds its instruments.

Start with ``stacking``, which has a picture of the arrays.

transforms
    First differences and forward orthogonal deviations, which turn u_i into e_i.
stacking
    How the rows of the data become the stacked vectors ``(e_i; u_i)``.
residuals, instruments
    The stacked residuals with their derivatives, and the matrices Z_i.
instrumented
    Their product, the moments g_i.
one_step
    The weight matrix of the one-step estimate, and its error variance.
ahn_schmidt
    The quadratic moments that ``ahn_schmidt=True`` adds.
written
    The names by which a user refers to moments.
"""
