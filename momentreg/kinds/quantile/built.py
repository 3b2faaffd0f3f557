"""A quantile regression on its sample: what it holds beyond an ordinary built model."""

from __future__ import annotations

from dataclasses import dataclass
from typing import ClassVar

from momentreg.models.built import Built


@dataclass(frozen=True, kw_only=True)
class BuiltQuantiles(Built):
    """A built quantile regression, with one equation for each quantile.

    An equation has a label such as "q25". It is empty if the user gave a number and not a list.

    Attributes
    ----------
    quantiles : dict
        Each equation's quantile, by its label, in rising order.
    bandwidths : dict
        By the same labels, the bandwidth with which the sign of the residual is smoothed.
    terms : list of str
        The names of one equation's coefficients, without its label.
    """

    quantiles: dict[str, float]
    bandwidths: dict[str, float]
    terms: list[str]

    # The instruments multiply a smoothed sign of the residual.
    has_plain_residuals: ClassVar[bool] = False
