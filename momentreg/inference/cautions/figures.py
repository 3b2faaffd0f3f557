"""The diagnostics of a whole fit that the rules read. Each is computed when first asked for.

A kind of model subclasses ``Figures`` where its answers differ, and names the subclass in its
reporter. Diagnostics that depend on what is tested are in ``Evidence``.
"""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from momentreg.calls import TypedCalls
from momentreg.data.groups import compact
from momentreg.errors import MomentRegError, quietly
from momentreg.fitting.covariance.periods import timeline
from momentreg.fitting.fit import Fit
from momentreg.formula.equations import prefix_of
from momentreg.inference.cautions.records import Finding
from momentreg.inference.cautions.spread import Regression
from momentreg.inference.instruments import first_stage
from momentreg.moments.projected import is_one_linear_equation
from momentreg.moments.variance.serial import Timeline
from momentreg.moments.variance.weighting import instrument_gram
from momentreg.numerics.arrays import Array
from momentreg.numerics.linalg import inverse_root

_FEWEST_GROUPS = 6
# A panel with fewer periods would take period effects, and not clusters, for its common shocks.
_FEWEST_PERIODS = 12


class Grouping(NamedTuple):
    """A variable that groups the rows: its ``name`` as ``cluster=`` takes it, and its ``codes``."""

    name: str
    codes: Array

    @property
    def is_enough_to_cluster(self) -> bool:
        """Whether there are enough groups for a usable clustered standard error."""
        return int(self.codes.max()) + 1 >= _FEWEST_GROUPS


class SmallerModel(NamedTuple):
    """The model with fewer instruments: the ``changes`` to its arguments, and its ``figures``."""

    changes: Mapping[str, Any]
    figures: Figures


class Figures:
    """The diagnostics of one fit.

    Attributes
    ----------
    fit : Fit
        The fit.
    may_be_weak : bool
        False for a kind of model whose strength of identification is not measured.
    estimates_density : bool
        Whether the standard errors rest on a kernel estimate of the errors' density.
    corrects_weights_by_default : bool
        Whether two-step GMM has Windmeijer's correction unless the user turns it off.
    """

    may_be_weak = True
    estimates_density = False
    corrects_weights_by_default = False

    def __init__(self, fit: Fit) -> None:
        self.fit = fit

    # What a kind of model may add.

    def own_findings(self, typed: TypedCalls, tested: Collection[str]) -> Iterator[Finding]:
        """Findings that only this kind of model can have, on a test of the parameters ``tested``.

        Each should bring its own remedy, which ``typed.refit`` can write.
        """
        yield from ()

    def smaller_models(self) -> Iterator[SmallerModel]:
        """Versions of the model with fewer instruments, the largest first."""
        yield from ()

    # The model.

    @cached_property
    def endogenous(self) -> set[str]:
        """The names of the coefficients of the endogenous regressors."""
        views = self.fit.built.equations
        return {prefix_of(key) + name for key, view in views.items() for name in view.endogenous}

    @property
    def is_exogenous(self) -> bool:
        """Whether the formula says that no regressor is endogenous."""
        views = self.fit.built.equations.values()
        return bool(views) and not self.endogenous and all(view.states_roles for view in views)

    @cached_property
    def is_linear(self) -> bool:
        """Whether the model is one linear equation, without bounds or constraints."""
        source = self.fit.problem.source
        return is_one_linear_equation(source) and source.box is None

    @property
    def n_moments(self) -> int:
        """The number of moments; zero for a conditional method, which has no fixed set."""
        return 0 if self.fit.conditional else self.fit.problem.moments.q

    @property
    def extra_moments(self) -> int:
        """The number of moments beyond the parameters."""
        return max(self.n_moments - self.fit.problem.moments.k, 0)

    @cached_property
    def regression(self) -> Regression | None:
        """The model as one IV regression; None if it is not one residual times its instruments."""
        fit = self.fit
        form = fit.problem.moments.product_form()
        if form is None or len(form.instruments) > 1:
            return None
        if fit.conditional or fit.built.source.coded_instruments is not None:
            return None
        _, jacobian = fit.problem.sums(fit.estimate.theta)
        return Regression(
            instruments=form.instruments[0],
            root=inverse_root(instrument_gram(form, fit.problem.mass)),
            jacobian=jacobian,
            residuals=form.residuals.at(fit.estimate.theta).rows()[:, 0],
            weights=fit.built.sample.weight,
        )

    @cached_property
    def first_stage(self) -> first_stage.Strength | None:
        """The statistics of the first stage, which the summary shows too; None if it has none."""
        if self.fit.built.source.coded_instruments is not None:
            return None
        try:
            with quietly():
                return first_stage.first_stage_strength(self.fit)
        except MomentRegError:
            return None

    # The data.

    @property
    def observes_entities(self) -> bool:
        """Whether each row of the moments is a whole entity of a panel."""
        return self.fit.built.observation_codes() is not None

    @cached_property
    def entities(self) -> Grouping | None:
        """The entities of a panel whose observations are its rows; otherwise None."""
        table = self.fit.built.sample.table
        if table.entity is None or self.observes_entities:
            return None
        return Grouping(table.entity, compact(table.chosen(table.calendar().entity)))

    @cached_property
    def groupings(self) -> list[Grouping]:
        """The groups that the model knows of: entities, periods and absorbed factors."""
        built = self.fit.built
        if built.sample.table.partitioned or self.observes_entities:
            return []
        groupings = [] if self.entities is None else [self.entities]
        names = [name for view in built.equations.values() for name in view.absorbed]
        factors = built.source.absorbed_factors
        if len(built.equations) == 1 and len(names) == len(factors):
            groupings += map(Grouping, names, factors)
        table = built.sample.table
        if self.entities is not None and isinstance(table.time, str):
            periods = compact(table.chosen(table.calendar().period).astype(np.int64))
            if periods.max() + 1 >= _FEWEST_PERIODS:
                groupings.append(Grouping(table.time, periods))
        # An absorbed factor is often the entity or the period again.
        by_name = {group.name if isinstance(group.name, str) else "": group for group in groupings}
        return list(by_name.values())

    @cached_property
    def is_one_series(self) -> bool:
        """Whether the rows are one time series, by ``time=``, the index, a lag or a kernel."""
        table = self.fit.built.sample.table
        if table.entity is not None or table.partitioned:
            return False
        if table.time is not None or self.fit.problem.dependence.serial:
            return True
        index = table.index
        has_dates = isinstance(index, pd.DatetimeIndex | pd.PeriodIndex) and index.is_unique
        return has_dates or table.timeline.has_shifts

    @cached_property
    def in_time(self) -> Timeline:
        """Each row's period, and its entity in a panel."""
        return timeline(self.fit.built.sample.table)

    @cached_property
    def consecutive_rows(self) -> tuple[Array, Array]:
        """The positions of the rows that have a row one period later, and of those later rows."""
        time = self.in_time
        order = np.lexsort((time.period, time.series))
        is_next = (np.diff(time.period[order]) == 1) & (np.diff(time.series[order]) == 0)
        return order[:-1][is_next], order[1:][is_next]

    def autocorrelation(self, values: Array) -> float:
        """The first autocorrelation of a column with mean zero, within any entities."""
        earlier, later = (values[rows] for rows in self.consecutive_rows)
        lengths = float(np.linalg.norm(earlier) * np.linalg.norm(later))
        return float(earlier @ later) / lengths if lengths > 0 else 0.0
