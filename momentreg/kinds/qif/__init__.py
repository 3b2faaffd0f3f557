"""Marginal models for panels, fitted by quadratic inference functions (QIF): ``Model.qif``.

A marginal model is a GLM whose rows are correlated within entities. QIF (Qu, Lindsay and Li) writes
the inverse of the working correlation as a combination of known basis matrices. It does not
estimate the combination. It makes a set of GLM scores for each matrix, and combines them by GMM.

Start with ``recipe``, which builds the model from these parts:

families
    The GLM's link and variance.
correlation, basis_matrices
    The argument ``corr``, and products with the matrices that it names.
moments, fixed_moments
    The classical moments, and a form in which all that multiplies the residuals is held fixed.
forms
    The choice between the two. It relies on ``usable_instruments`` and ``spurious_information``.
reporter
    What the summary adds.
"""
