"""What panels and lags add."""

from __future__ import annotations

from collections.abc import Sequence

from momentreg.checks import count
from momentreg.data.groups import compact
from momentreg.errors import NotApplicableError
from momentreg.inference.cautions.pvalues import SERIAL
from momentreg.inference.long_run import long_run
from momentreg.inference.outcomes import HypothesisTest
from momentreg.results.base import computed
from momentreg.results.members.hypotheses import Hypotheses
from momentreg.results.portable.contrasts import Contrast


class Dynamics(Hypotheses):
    """Counts, serial correlation and long-run effects."""

    @property
    def n_groups(self) -> int:
        """The number of entities in use."""
        table = self._fit.built.sample.table
        if table.entity is None:
            raise NotApplicableError("The model has no entities. Build it with entity=.")
        return int(compact(table.chosen(table.calendar().entity)).max()) + 1

    @property
    def n_instruments(self) -> int:
        """The number of moments, without redundant ones."""
        self._fit.require_unconditional("n_instruments", "It uses every function of given=.")
        return self._fit.with_dummies.problem.moments.q

    @computed
    def ar_test(self, order: int = 2) -> HypothesisTest:
        """Arellano and Bond's test that a dynamic panel's differenced residuals are uncorrelated.

        The statistic is a signed z. Correlation at ``order`` 1 is expected; at 2 it makes second
        lags invalid as instruments.
        """
        return self._noted(self._reporter.ar_test(count(order, "order")), SERIAL)

    @computed
    def long_run(self, term: str | Sequence[str]) -> Contrast:
        """The sum of a regressor's coefficients at all lags, over one less those of the response.

        It takes a list too. The standard error is by the delta method.
        """
        return self._contrast(long_run(self._fit, term))
