"""Build a dynamic panel, from the arguments of ``Model.dynamic`` to its moments.

The model is ``y_it = x_it'b + effect_i + error_it``, with lags of y among the regressors. Entity i
has the moments ``Z_i'(e_i; u_i)``. Here u_i holds its residuals in levels, e_i holds their
differences or forward deviations, which are free of the effect, and Z_i holds its instruments.
Difference GMM uses e_i alone, and system GMM uses both.

An ``InstrumentSet`` is one ``gmm()`` or ``iv()`` of the specification. A ``gmm()`` set, called
*GMM-style*, gives a moment for each lag and period. An ``iv()`` set, called *IV-style*, gives one
for each column.
"""

from __future__ import annotations

import copy
from collections import Counter
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from momentreg.checks import listing, plural
from momentreg.data.reading.frames import name_or_copy
from momentreg.data.table import Table
from momentreg.errors import DataError, FormulaError, OptionError
from momentreg.formula.specs import LinearSpec
from momentreg.formula.terms import Term, parse_side, union
from momentreg.formula.tokens import Scope, tokenize
from momentreg.kinds.dynamic import messages
from momentreg.kinds.dynamic.built import BuiltPanel, panel_advice
from momentreg.kinds.dynamic.equation import PanelEquation, linear_equation, nonlinear_equation
from momentreg.kinds.dynamic.grammar import parse_dynamic
from momentreg.kinds.dynamic.instrument_builder import InstrumentBuilder
from momentreg.kinds.dynamic.instrument_sets import InstrumentSet, iv_style_terms
from momentreg.kinds.dynamic.moments.ahn_schmidt import AhnSchmidtMoments
from momentreg.kinds.dynamic.moments.instrumented import PanelMoments
from momentreg.kinds.dynamic.moments.instruments import PanelInstruments
from momentreg.kinds.dynamic.moments.one_step import one_step_metric
from momentreg.kinds.dynamic.moments.written import WrittenMoment, WrittenMoments
from momentreg.kinds.dynamic.options import DynamicArguments, DynamicOptions
from momentreg.kinds.dynamic.panel_data import PanelData, usable_rows
from momentreg.kinds.dynamic.rank import independent_instruments
from momentreg.kinds.dynamic.source import panel_source, require_enough_moments
from momentreg.models import preparation
from momentreg.models.built import Built
from momentreg.models.columns.stacks import warn_dropped
from momentreg.models.equation_view import EquationView
from momentreg.models.equations.linear_view import LinearView
from momentreg.models.features import Feature
from momentreg.models.recipe import Recipe, missing_policy, scope_of
from momentreg.moments.protocol import Moments
from momentreg.moments.source import Source
from momentreg.moments.wrappers import SideBySide
from momentreg.numerics.arrays import Array

_INTERCEPT: Term = ()
_NO_RSQUARED = "A dynamic panel has no R-squared, because its fixed effects are not estimated."


class DynamicRecipe(Recipe):
    """A dynamic panel's checked equation, instruments and options, with its data.

    Attributes
    ----------
    table : Table
        The data, with their entity and time.
    missing, weights, bounds
        The arguments of those names.
    starting_values : dict
        The argument ``params``, which names the parameters of a nonlinear formula.
    spec : EquationSpec
        The parsed equation in levels, with the time effects among its regressors.
    options : DynamicOptions
        The options that choose the moments.
    instrument_sets : tuple of InstrumentSet
        The user's instruments, adjusted to the options.
    from_roles : bool
        Those sets were not written out, but derived from the regressors' roles.
    automatic_sets : list of InstrumentSet
        The intercept and the time effects, which instrument themselves. Their moments come first.
    time_term : Term or None
        The term ``C(time)``, if the model has time effects.
    """

    def __init__(self, arguments: DynamicArguments) -> None:
        self.table = Table(arguments.data, arguments.entity, arguments.time)
        self.missing = missing_policy(arguments.missing)
        if self.table.entity is None or self.table.time is None:
            raise OptionError(
                "A dynamic panel needs entity= and time=, which name the columns of its entities "
                "and periods."
            )
        self.weights = name_or_copy(arguments.weights)
        self.bounds = copy.deepcopy(arguments.bounds)
        # Announce any column of weights, so that a lazy frame reads it along with the others.
        self.table.frame.expect([arguments.weights])
        self.starting_values = preparation.starting_values(arguments.params)

        scope = scope_of(self.table, arguments.context)
        parsed = parse_dynamic(arguments, self.starting_values, scope)
        self.spec = parsed.equation
        self.from_roles = parsed.from_roles
        self.options = DynamicOptions.checked(
            arguments, is_linear=isinstance(self.spec, LinearSpec)
        )
        self._written_sets = parsed.instrument_sets
        self.instrument_sets = tuple(map(self.options.applied_to, self._written_sets))
        self.automatic_sets: list[InstrumentSet] = []
        self.time_term: Term | None = None
        if isinstance(self.spec, LinearSpec):
            if self.starting_values:
                raise FormulaError(
                    f"params names {listing(self.starting_values)}, which the formula does not use."
                )
            if _INTERCEPT in self.spec.regressors and self.options.uses_levels:
                self.automatic_sets.append(InstrumentSet("Intercept", (_INTERCEPT,), eq="level"))
            if self.options.time_effects:
                self._add_time_effects(self.spec, scope)

    def _add_time_effects(self, spec: LinearSpec, scope: Scope) -> None:
        """Add the periods' dummies to the regressors and to the instruments."""
        if self.options.system and _INTERCEPT not in spec.regressors:
            raise OptionError(
                "With system=True, time_effects=True needs the intercept. Remove the 0 + or - 1 "
                "from the formula."
            )
        if not isinstance(self.table.time, str):
            raise OptionError("time_effects needs time= to be the name of a column.")
        (self.time_term,) = parse_side(tokenize(f"C(`{self.table.time}`)", scope)).terms
        self.spec = replace(spec, regressors=union(spec.regressors, (self.time_term,)))
        eq = "level" if self.options.system else "diff"
        self.automatic_sets.append(
            InstrumentSet("time effects", (self.time_term,), eq=eq, aliases=("time_effects",))
        )

    def method_defaults(self, covariance_chosen: bool) -> dict[str, Any]:
        """Turn on Windmeijer's correction, unless the user chose another covariance.

        Without it, two-step standard errors are far too small in a dynamic panel.
        """
        return {} if covariance_chosen else {"windmeijer": True}

    def build(self, gaps: Mapping[str, Array]) -> Built:
        """The model without the rows that ``gaps`` marks."""
        with np.errstate(all="ignore"):
            return self._build(gaps)

    def _build(self, gaps: Mapping[str, Array]) -> Built:
        """Choose the rows, make the instruments and the residual, and multiply the two."""
        options = self.options
        panel = self._panel_data(gaps)
        builder = self._collect_instruments(panel)
        all_instruments = builder.finish()
        equation = self._equation(panel)

        instrumented, written = self._independent_moments(
            equation, all_instruments, builder.written_moments()
        )
        notes = [*equation.notes, *self._warn_of_unused_sets(written)]
        require_enough_moments(instrumented.q, equation.names)
        n_left_out = builder.n_empty + all_instruments.q - instrumented.q
        moments: Moments = instrumented
        if options.ahn_schmidt:
            moments, written = _with_ahn_schmidt(instrumented, written, panel)
        in_use = written.in_use()

        self._mark_endogenous(equation.view)
        moments_per_set = Counter(moment.set_label for moment in in_use)
        return BuiltPanel(
            self._source(moments, in_use, equation),
            panel.sample,
            equation.names,
            [moment.name for moment in in_use],
            {"": equation.view},
            entities=panel.entity,
            description=messages.description(options, panel, moments_per_set, n_left_out),
            notes=(*notes, *messages.notes_on_levels(self.instrument_sets)),
            warnings=self._warnings(panel, instrumented.instruments, moments.q),
            refusals={Feature.RSQUARED: _NO_RSQUARED},
            advice=panel_advice(moments.q, moments.n, is_system=options.system),
            takes_bounds=True,
            title="System" if options.system else "",
            n_observations=int(panel.observations_per_entity().sum()),
            first_rows=panel.first_rows,
            residual=equation.residual,
            residual_basis=equation.basis,
            written_moments=written,
            is_system=options.system,
            time_effects=self._time_effect_names(equation.view),
            with_fewer_instruments=partial(self._with_fewer_instruments, gaps),
        )

    def _panel_data(self, gaps: Mapping[str, Array]) -> PanelData:
        """Choose the rows, and place them by period and entity.

        A row needs the equation's variables and the IV-style instruments, but no GMM-style ones.
        """
        needed = list(self.spec.expressions())
        optional = []
        for instruments in self.instrument_sets:
            expressions = [expression for term in instruments.terms for expression in term]
            if instruments.is_gmm_style:
                optional += expressions
            else:
                needed += expressions
        # Announce all the columns, so that a lazy frame is read only once.
        self.table.frame.expect(name for item in (*needed, *optional) for name in item.names())
        sample = usable_rows(self.table, needed, gaps, self.weights, self.missing)
        panel = PanelData(sample, self.options)
        if self.time_term is not None:
            self._require_one_dummy_per_period(panel, self.time_term)
        return panel

    def _require_one_dummy_per_period(self, panel: PanelData, time_term: Term) -> None:
        """Raise an error unless the time column has as many distinct values as periods."""
        (time_factor,) = time_term
        times = panel.sample.table.evaluate(time_factor, {})
        n_levels = len(pd.Categorical(times).categories)
        n_periods = int(panel.stacking.usable.any(axis=1).sum())
        if n_levels != n_periods:
            raise DataError(
                f"time_effects needs one value of {self.table.time} for each period, but there are "
                f"{n_levels:,} values for {n_periods:,} {plural('period', n_periods)}. Number the "
                "periods in a new column, and pass that as time=."
            )

    def _collect_instruments(self, panel: PanelData) -> InstrumentBuilder:
        """Give all the sets of instruments to a builder, in order."""
        builder = InstrumentBuilder(panel)
        for instruments in self.automatic_sets:
            builder.add(instruments, beside_intercept=True)
        # A factor omits its base level if the constant is an instrument, or is transformed away.
        if self.options.system:
            assert isinstance(self.spec, LinearSpec)
            beside_intercept = _INTERCEPT in self.spec.regressors
        else:
            beside_intercept = self.options.transform != "none"
        for instruments in self.instrument_sets:
            builder.add(instruments, beside_intercept=beside_intercept)
        return builder

    def _equation(self, panel: PanelData) -> PanelEquation:
        """Build the residual on these rows."""
        if isinstance(self.spec, LinearSpec):
            return linear_equation(self.spec, panel, self.options, from_roles=self.from_roles)
        return nonlinear_equation(self.spec, panel, self.starting_values)

    def _independent_moments(
        self, equation: PanelEquation, all_instruments: PanelInstruments, names: list[WrittenMoment]
    ) -> tuple[PanelMoments, WrittenMoments]:
        """Form the moments ``Z_i'(e_i; u_i)`` without the redundant ones, and record which stay.

        ``names`` has an entry for each of ``all_instruments``.
        """
        stacking = equation.residual.stacking
        # Rank is judged on sum_i Z_i'H_i Z_i, where H_i is the covariance that (e_i; u_i) would
        # have if the residuals in levels were independent with unit variance.
        exact_h = stacking.h_entries(h=3, per_entity=True)
        gram = all_instruments.gram(exact_h, weight=np.ones(stacking.n_entities))
        kept, loadings = independent_instruments(all_instruments, stacking, gram)
        instruments = all_instruments.select(kept)
        k = len(equation.names)
        weighted = self.weights is not None
        metric = one_step_metric(
            equation.residual,
            instruments,
            k,
            h=self.options.h,
            exact_total=None if weighted else gram[np.ix_(kept, kept)],
            why_not_homoskedastic=self.options.why_not_homoskedastic(weighted=weighted),
        )
        moments = PanelMoments(equation.residual, instruments, k, metric)
        return moments, WrittenMoments(names, kept, loadings)

    def _source(
        self, moments: Moments, in_use: list[WrittenMoment], equation: PanelEquation
    ) -> Source:
        """The moments with their start and bounds, once they are known to identify the model."""
        return panel_source(
            moments,
            [moment.scale for moment in in_use],
            equation,
            self.starting_values,
            self.bounds,
            is_linear=isinstance(self.spec, LinearSpec),
            weighted=self.weights is not None,
        )

    def _warnings(
        self, panel: PanelData, instruments: PanelInstruments, n_moments: int
    ) -> tuple[str, ...]:
        """The warnings that every fit repeats: of too many instruments, and of invalid ones."""
        return (
            *messages.warnings_of_many_instruments(panel, instruments, n_moments),
            *messages.warnings_of_invalid_instruments(self.spec, self.instrument_sets),
        )

    def _with_fewer_instruments(self, gaps: Mapping[str, Array], max_lag: int | None) -> Built:
        """The model with ``collapse=True``, and with any ``max_lag`` in place of its own."""
        smaller = copy.copy(self)
        smaller.options = replace(self.options, collapse=True)
        if max_lag is not None:
            smaller.options = replace(smaller.options, max_lag=max_lag)
        smaller.instrument_sets = tuple(map(smaller.options.applied_to, self._written_sets))
        return smaller.build(gaps)

    def _warn_of_unused_sets(self, written: WrittenMoments) -> list[str]:
        """Warn of the user's sets that have no moment left, and return the warning as a note."""
        labels_in_use = {moment.set_label for moment in written.in_use()}
        labels = [instruments.label for instruments in self.instrument_sets]
        unused = [label for label in labels if label not in labels_in_use]
        return warn_dropped(
            unused, "instrument", "empty, or collinear with the earlier instruments"
        )

    def _mark_endogenous(self, view: EquationView) -> None:
        """Record on the equation's view which regressors are not their own instruments."""
        # The summary lists a panel's instruments by set, so the view lists none. Nor may an empty
        # view.endogenous be read as the formula's word that all regressors are exogenous.
        view.instruments = ()
        view.states_roles = False
        if not isinstance(view, LinearView):
            return
        all_sets = (*self.automatic_sets, *self.instrument_sets)
        exogenous = set(map(frozenset, iv_style_terms(all_sets)))
        view.endogenous = tuple(
            name
            for name, term in view.terms.items()
            if term != _INTERCEPT and frozenset(term) not in exogenous
        )

    def _time_effect_names(self, view: EquationView) -> tuple[str, ...]:
        """The names of the parameters that are time effects."""
        if not isinstance(view, LinearView):
            return ()
        return tuple(name for name, term in view.terms.items() if term == self.time_term)


def _with_ahn_schmidt(
    moments: PanelMoments, written: WrittenMoments, panel: PanelData
) -> tuple[Moments, WrittenMoments]:
    """Append Ahn and Schmidt's quadratic moments to the others, and their names to the names."""
    quadratic = AhnSchmidtMoments.of(moments.residual, moments.k)
    labels = panel.period_labels()
    added = [
        WrittenMoment(
            name=f"last(u) * diff(u) [{labels[period]}]",
            aliases=("ahn_schmidt",),
            set_label="Ahn-Schmidt",
            scale=1.0,
        )
        for period in quadratic.periods
    ]
    return SideBySide(moments, quadratic), written.extended(added)
