"""A quantile regression on its sample: what it holds beyond an ordinary built model."""

from __future__ import annotations

from dataclasses import dataclass
from typing import ClassVar

from momentreg.models.built import Built


@dataclass(frozen=True, kw_only=True)
class BuiltQuantiles(Built):
    """A built quantile regression, with one equation for each quantile.

    Each equation has a label such as "q25". If ``quantile=`` was a number and not a list, the one
    equation's label is the empty string.

    Attributes
    ----------
    quantiles : dict
        Each equation's quantile, by its label, in rising order.
    bandwidths : dict
        By the same labels, the bandwidth with which the sign of the residual is smoothed.
    coefficient_names : list of str
        The names of one equation's coefficients, without its label.
    """

    quantiles: dict[str, float]
    bandwidths: dict[str, float]
    coefficient_names: list[str]

    # The instruments multiply a smoothed sign of the residual, which is not on the response's
    # scale. So sensitivity analysis takes no direct effects of instruments on the response, and
    # the review after a fit does not look for equations whose residuals add up to zero.
    has_plain_residuals: ClassVar[bool] = False
