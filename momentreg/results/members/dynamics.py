"""The members of ``Results`` that panels and lags add.

They are the two counts that a dynamic panel is reported with, its test of serial correlation, and
the long-run effect of a regressor. Only the test needs a dynamic panel. That kind of model supplies
it through its ``Reporter``, the object that answers for a kind after the fit.
"""

from __future__ import annotations

from collections.abc import Sequence

from momentreg.applicability import applies_if
from momentreg.calls import Call
from momentreg.checks import count, several
from momentreg.data.groups import compact
from momentreg.errors import NotApplicableError
from momentreg.fitting.fit import Fit
from momentreg.inference.cautions.pvalues import PValue
from momentreg.inference.long_run import long_run, require_long_run
from momentreg.inference.outcomes import HypothesisTest
from momentreg.report.of_fit.reporter import Reporter
from momentreg.results.base import ResultsWithData, computed
from momentreg.results.conditions import fit_passes, is_unconditional
from momentreg.results.portable.contrasts import Contrast, WaldTests


def _require_entities(fit: Fit) -> None:
    if fit.built.sample.table.entity is None:
        raise NotApplicableError("The model has no entities. Build it with entity=.")


def _has_ar_test(result: ResultsWithData) -> bool:
    """Whether the kind of model overrides the reporter's default, which only refuses."""
    return type(result._reporter).ar_test is not Reporter.ar_test


class PanelsAndLags(ResultsWithData, WaldTests):
    """The counts of entities and instruments, serial correlation, and long-run effects."""

    @property
    @applies_if(fit_passes(_require_entities))
    def n_groups(self) -> int:
        """The number of a panel's entities that have rows in the sample."""
        _require_entities(self._fit)
        table = self._fit.built.sample.table
        entity_of_each_row = table.chosen(table.calendar().entity)
        # compact() renumbers the entities that are left from zero, without holes.
        return int(compact(entity_of_each_row).max()) + 1

    @property
    @applies_if(is_unconditional)
    def n_instruments(self) -> int:
        """The number of moments, without those that were dropped as redundant."""
        self._fit.require_unconditional(
            "n_instruments",
            "That method uses every function of the variables in given= as an instrument, so there "
            "is no number to count.",
        )
        # UJIVE never forms its instruments as columns, so they are counted in 2SLS on its rows.
        return self._fit.with_dummies.problem.moments.q

    @applies_if(_has_ar_test)
    @computed
    def ar_test(self, order: int = 2) -> HypothesisTest:
        """Test that a dynamic panel's differenced residuals are serially uncorrelated.

        This is the test of Arellano and Bond (1991). Correlation at order 1 is expected, because
        of the differencing. Correlation at order 2 makes second lags invalid as instruments.

        Parameters
        ----------
        order : int
            The number of periods between the two residuals.

        Returns
        -------
        HypothesisTest
            Its statistic is standard normal under the null, and has the sign of the correlation.
        """
        test = self._reporter.ar_test(count(order, "order"))
        return self._with_cautions(test, PValue.SPECIFICATION)

    @applies_if(fit_passes(require_long_run))
    @computed
    def long_run(self, term: str | Sequence[str]) -> Contrast:
        """Estimate the long-run effect of a regressor in a linear equation that has lags.

        The effect is ``sum(b) / (1 - sum(a))``. Here b are the regressor's coefficients at all of
        its lags, and a are the coefficients of the lagged response.

        Parameters
        ----------
        term : str or list of str
            One regressor or several, each named without its lags.

        Returns
        -------
        Contrast
            The effects, with standard errors by the delta method.
        """
        return self._contrast(long_run(self._fit, term), Call("long_run", (several(term),)))
