"""The members of ``Results`` that a quantile regression adds.

A fit at several quantiles has one set of coefficients for each. A quantile has a label, such as
"q25", and a parameter is named by that label and its term, as in "q25:educ". The model's
``Reporter``, which answers for a kind of model after the fit, gives the labels, the terms and the
bandwidths as a ``Quantiles`` record. Its ``quantiles`` is a dict from each label to its quantile,
as in ``{"q25": 0.25}``. Any other kind of model gives None, and these members refuse.

They are here, and not on a subclass under ``kinds/quantile``, because they were released as members
of ``Results`` itself.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from momentreg.applicability import applies_if
from momentreg.checks import listing
from momentreg.errors import NotApplicableError, OptionError
from momentreg.formula.names import select_names
from momentreg.inference.outcomes import HypothesisTest, note_of
from momentreg.report import plots
from momentreg.report.of_fit.reporter import Quantiles
from momentreg.results.base import ResultsWithData
from momentreg.results.portable.coefficients import Coefficients
from momentreg.results.portable.contrasts import WaldTests


def _bandwidths(result: ResultsWithData) -> dict[str, float]:
    """The bandwidth of each quantile, by its label. It refuses any other kind of model."""
    fitted = result._reporter.quantiles()
    if fitted is None:
        raise NotApplicableError(
            "bandwidth applies only to a quantile regression, from Model.quantile."
        )
    return fitted.bandwidths


def _several_quantiles(result: ResultsWithData, member: str) -> Quantiles:
    """The quantiles of a fit. If it has fewer than two, this refuses in the name of ``member``."""
    fitted = result._reporter.quantiles()
    if fitted is None or len(fitted.quantiles) < 2:
        raise NotApplicableError(
            f"{member} compares two or more quantiles. Build the model with Model.quantile and a "
            "list, such as quantile=[0.25, 0.75]."
        )
    return fitted


def _chosen_terms(fitted: Quantiles, given: Any) -> list[str]:
    """The coefficients that a user names, or all but the intercept if ``given`` is None.

    The name of a factor stands for all of its dummies.
    """
    if given is None:
        chosen = [name for name in fitted.terms if name != "Intercept"]
    else:
        chosen = select_names(given, fitted.terms, "term")
    if not chosen:
        raise OptionError(f"Name at least one term, from {listing(fitted.terms)}.")
    return chosen


class AcrossQuantiles(ResultsWithData, Coefficients, WaldTests):
    """The members that give the bandwidths, and show how coefficients change with the quantile."""

    @property
    @applies_if(_bandwidths)
    def bandwidth(self) -> float | pd.Series:
        """The bandwidth with which a quantile model smooths its moments, in the residual's units.

        For a list of quantiles it is a Series, with labels such as ``"q25"``.
        """
        bandwidths = _bandwidths(self)
        # A quantile that was given alone has the empty label.
        return bandwidths[""] if "" in bandwidths else pd.Series(bandwidths, name="bandwidth")

    @applies_if(partial(_several_quantiles, member="equality_test"))
    def equality_test(self, terms: str | Sequence[str] | None = None) -> HypothesisTest:
        """Test that coefficients are the same at all of the fitted quantiles, by a Wald test.

        Parameters
        ----------
        terms : str or list of str, optional
            The terms to test, named without a quantile. By default, all but the intercept are.

        Returns
        -------
        HypothesisTest
        """
        fitted = _several_quantiles(self, "equality_test")
        chosen = _chosen_terms(fitted, terms)
        first, *others = fitted.quantiles.keys()
        # Each restriction is a coefficient at a later quantile, less that at the first.
        identity = pd.DataFrame(np.eye(len(self._fit.names)), self._fit.names)
        restrictions = [
            identity.loc[f"{other}:{term}"] - identity.loc[f"{first}:{term}"]
            for term in chosen
            for other in others
        ]
        test = self.wald_test(np.array(restrictions))
        null = f"the coefficients of {listing(chosen)} are the same at all quantiles"
        # Passing the note as a function puts off its diagnostics until someone reads it.
        note = partial(note_of, test)
        return replace(test, name="Test of equal coefficients", null=null, note=note)

    @applies_if(partial(_several_quantiles, member="plot_quantiles"))
    def plot_quantiles(
        self, keep: str | Sequence[str] | None = None, alpha: float = 0.05, ax: Any = None
    ) -> Any:
        """Plot coefficients against the quantile, with pointwise confidence bands.

        Parameters
        ----------
        keep : str or list of str, optional
            The terms to show, named without a quantile. By default, all but the intercept are.
        alpha : float
            One minus the confidence level of the bands.
        ax : matplotlib.axes.Axes, optional
            The axes to draw on. By default, a new figure is made.

        Returns
        -------
        matplotlib.axes.Axes
        """
        fitted = _several_quantiles(self, "plot_quantiles")
        table = self.to_frame(alpha)
        curves = {}
        for term in _chosen_terms(fitted, keep):
            curves[term] = table.loc[[f"{label}:{term}" for label in fitted.quantiles]]
        return plots.quantiles(list(fitted.quantiles.values()), curves, alpha, ax)
