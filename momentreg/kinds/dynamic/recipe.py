"""A dynamic panel, from its specification to its moments."""

from __future__ import annotations

import copy
from collections import Counter
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from momentreg.checks import listing
from momentreg.data.frames import own_copy
from momentreg.data.table import Table
from momentreg.errors import DataError, FormulaError, IdentificationError, OptionError
from momentreg.formula.equations import LinearSpec
from momentreg.formula.terms import Term, parse_side, union
from momentreg.formula.tokens import Scope, tokenize
from momentreg.kinds.dynamic import messages
from momentreg.kinds.dynamic.built import BuiltPanel, panel_advice
from momentreg.kinds.dynamic.columns import Layout
from momentreg.kinds.dynamic.equation import (
    PanelEquation,
    ahn_schmidt,
    linear_equation,
    nonlinear_equation,
)
from momentreg.kinds.dynamic.frame import PanelFrame, usable_rows
from momentreg.kinds.dynamic.grammar import Group, parse_dynamic
from momentreg.kinds.dynamic.moments.entity import PanelMoments, PanelProducts, Squares
from momentreg.kinds.dynamic.moments.groups import MomentGroups
from momentreg.kinds.dynamic.moments.instruments import PanelInstruments
from momentreg.kinds.dynamic.options import DynamicArguments, DynamicOptions
from momentreg.kinds.dynamic.rank import independent_instruments
from momentreg.models import preparation
from momentreg.models.built import Built, EquationView
from momentreg.models.columns.whitening import warn_dropped
from momentreg.models.equations.linear_view import LinearView
from momentreg.models.features import Feature
from momentreg.models.recipe import Recipe, missing_policy, scope_of
from momentreg.moments.protocol import Metric, Moments
from momentreg.moments.source import Source
from momentreg.moments.wrappers import SideBySide
from momentreg.numerics.arrays import Array


class DynamicRecipe(Recipe):
    """A dynamic panel's checked equation, instruments and options, with its data."""

    def __init__(self, arguments: DynamicArguments) -> None:
        table = Table(arguments.data, arguments.entity, arguments.time)
        missing = missing_policy(arguments.missing)
        if table.entity is None or table.time is None:
            raise OptionError("entity and time must name the panel's unit and its period.")
        self.table, self.missing = table, missing
        self.weights, self.bounds = own_copy(arguments.weights), copy.deepcopy(arguments.bounds)
        table.frame.expect([arguments.weights])
        self.params, scope = (
            preparation.starting_values(arguments.params),
            scope_of(table, arguments.context),
        )
        roles = {"endogenous": arguments.endogenous, "predetermined": arguments.predetermined}
        spec = parse_dynamic(arguments.formula, arguments.instruments, roles, self.params, scope)
        self.equation, self.short = spec.equation, spec.short
        self.options = options = DynamicOptions.checked(
            arguments, isinstance(self.equation, LinearSpec)
        )
        self.groups = tuple(map(options.settled, spec.groups))
        self.constants: list[Group] = []
        self.effects: Term | None = None
        if isinstance(self.equation, LinearSpec):
            self._add_constants(self.equation, scope)

    def _add_constants(self, equation: LinearSpec, scope: Scope) -> None:
        """The moments of the intercept and of the time effects, which come first."""
        options, intercept = self.options, () in equation.regressors
        if self.params:
            raise FormulaError(
                f"params names {listing(self.params)}, which the formula does not use."
            )
        if intercept and (options.system or options.ahn_schmidt):
            self.constants.append(Group("Intercept", ((),), eq="level"))
        if not options.time_effects:
            return
        if options.system and not intercept:
            raise OptionError("In a system, time_effects needs the intercept. Remove the 0 +.")
        if not isinstance(self.table.time, str):
            raise OptionError("time_effects needs time= to be the name of a column.")
        (self.effects,) = parse_side(tokenize(f"C(`{self.table.time}`)", scope)).terms
        self.equation = replace(equation, regressors=union(equation.regressors, (self.effects,)))
        self.constants.append(
            Group("time effects", (self.effects,), eq="level" if options.system else "diff")
        )

    def method_defaults(self, covariance_chosen: bool) -> dict[str, Any]:
        return {} if covariance_chosen else {"windmeijer": True}

    def build(self, gaps: Mapping[str, Array]) -> Built:
        with np.errstate(all="ignore"):
            return self._build(gaps)

    def _build(self, gaps: Mapping[str, Array]) -> Built:
        options, spec = self.options, self.equation
        terms = {
            lagged: [f for g in self.groups if bool(g.lags) == lagged for t in g.terms for f in t]
            for lagged in (False, True)
        }
        needed = [*spec.expressions(), *terms[False]]
        self.table.frame.expect(name for item in (*needed, *terms[True]) for name in item.names())
        frame = PanelFrame(
            usable_rows(self.table, needed, gaps, self.weights, self.missing), options
        )
        self._require_one_level_per_period(frame)
        notes: list[str] = []
        layout, original = self._layout(frame)
        if isinstance(spec, LinearSpec):
            equation = linear_equation(spec, frame, options, self.short, notes)
        else:
            equation = nonlinear_equation(spec, frame, self.params, notes)
        cross = original.gram(frame.fields.couplings(3, exact=True), np.ones(len(frame.first)))
        kept, loadings = independent_instruments(original, frame.fields, cross)
        z = original.only(kept)
        moments = self._moments(equation, z, frame, cross[np.ix_(kept, kept)])
        groups = MomentGroups(layout.names(), layout.each("tags"), kept, loadings)
        owners, scales = (np.array(layout.each(name))[kept].tolist() for name in ("group", "scale"))
        lost = [g.label for g in self.groups if g.label not in owners]
        notes += warn_dropped(lost, "instrument", "empty, or spanned by the earlier instruments")
        self._require_identified(moments, equation.names)
        if options.ahn_schmidt:
            products, periods = ahn_schmidt(equation.residual, moments.k)
            labels, moments = frame.period_labels(), SideBySide(moments, products)
            groups = groups.extended(
                [f"last(u) * diff(u) [{labels[t]}]" for t in periods], "ahn_schmidt"
            )
            owners, scales = owners + ["Ahn-Schmidt"] * len(periods), scales + [1.0] * len(periods)
        effects = self._roles(equation.view)
        nobs = int(messages.observations(frame, options.system).sum())
        left_out = layout.empty + original.q - z.q
        return BuiltPanel(
            self._source(moments, equation, np.diag(scales)),
            frame.sample,
            equation.names,
            [groups.names[j] for j in groups.kept],
            {"": equation.view},
            entities=frame.entity,
            description=tuple(messages.description(options, frame, Counter(owners), left_out)),
            notes=(*notes, *messages.assumptions(self.groups)),
            warnings=(
                *messages.too_many(frame, z, moments.q),
                *messages.doubtful_roles(spec, self.groups),
            ),
            refusals={
                Feature.RSQUARED: (
                    "A dynamic panel has no R-squared, as its effects are not estimated."
                )
            },
            advice=panel_advice(options.system, len(groups.kept), moments.n),
            title="System" if options.system else "",
            n_observations=nobs,
            first_rows=frame.first,
            residual=equation.residual,
            residual_basis=equation.basis,
            groups=groups,
            is_system=options.system,
            time_effects=effects,
            can_collapse=any(group.lags and not group.collapse for group in self.groups),
        )

    def _require_one_level_per_period(self, frame: PanelFrame) -> None:
        if self.effects is None:
            return
        levels = len(pd.Categorical(frame.sample.table.evaluate(self.effects[0], {})).categories)
        if levels != (periods := int(frame.fields.usable.any(axis=1).sum())):
            raise DataError(
                f"time_effects needs one value of {self.table.time} for each period, but there are "
                f"{levels:,} for {periods:,}. Number the periods, and pass that as time=."
            )

    def _layout(self, frame: PanelFrame) -> tuple[Layout, PanelInstruments]:
        layout, options = Layout(frame), self.options
        beside = not options.system or () in getattr(self.equation, "regressors", ())
        for group in self.constants:
            layout.add(group, True, ("time_effects",) * (group.terms == (self.effects,)))
        for group in self.groups:
            layout.add(group, beside and options.transform != "none")
        return layout, layout.instruments()

    def _moments(
        self, equation: PanelEquation, z: PanelInstruments, frame: PanelFrame, cross: Array
    ) -> Moments:
        """``cross`` is that of the level form, which often is the first step's metric too."""
        options, fields, k = self.options, frame.fields, len(equation.names)
        weighted = self.weights is not None
        exact = (
            options.h == 3 and options.transform == "fd" if len(fields.periods) else options.h > 1
        )
        products = PanelProducts(
            z,
            list(fields.couplings(options.h)),
            frame.weight,
            cross if exact and not weighted else None,
        )
        counts = fields.transform.present.sum(axis=0) * (2.0 if options.transform == "fd" else 1.0)
        squares = Squares(equation.residual, len(fields.slots), k)
        metric = Metric(products, z.q, squares, counts, options.why_not_homoskedastic(weighted))
        return PanelMoments(equation.residual, z, k, metric)

    def _require_identified(self, moments: Moments, names: list[str]) -> None:
        if moments.q < moments.k:
            raise IdentificationError(
                f"The model is under-identified: {moments.k} parameters ({listing(names)}) but "
                f"{moments.q} moment(s). Add instruments or lags, or use a longer panel."
            )

    def _source(self, moments: Moments, equation: PanelEquation, moment_basis: Array) -> Source:
        names = equation.names
        coordinates = preparation.coordinates(equation.basis, names, self.bounds, self.params)
        start = np.clip(
            [self.params.get(n, 0.0) for n in names], coordinates.lower, coordinates.upper
        )
        source = Source(
            moments,
            coordinates,
            moment_basis,
            coordinates.from_user(start),
            weighted=self.weights is not None,
            kinked=equation.residual.equation.kinked,
        )
        if isinstance(self.equation, LinearSpec):
            _require_rank(source, equation)
        else:
            other = preparation.nearby(source)
            preparation.check_identified(source, names, other)
            source = preparation.well_conditioned(source, other)
        return preparation.boxed(source)

    def _roles(self, view: EquationView) -> tuple[str, ...]:
        """Tell the view its instrumented regressors. Returns the names of the time effects."""
        view.instruments, view.states_roles = (), False
        if not isinstance(view, LinearView):
            return ()
        own = (t for g in (*self.constants, *self.groups) if g.lags is None for t in g.terms)
        trusted, terms = set(map(frozenset, own)), view.terms
        view.endogenous = tuple(n for n, t in terms.items() if t and frozenset(t) not in trusted)
        return tuple(name for name, term in terms.items() if term == self.effects)


def _require_rank(source: Source, equation: PanelEquation) -> None:
    """The regressors are orthonormal, so a singular value is a correlation with the instruments."""
    moments, metric = source.moments, source.moments.metric()
    assert metric is not None
    mass = np.ones(moments.n)
    jacobian = moments.sums(np.zeros(moments.k), mass)[1][: metric.size]
    size = np.sqrt(metric.products.total(mass).diagonal() * len(equation.residual.fields.cells))
    _, values, vectors = np.linalg.svd(jacobian / size[:, None], full_matrices=False)
    if values[-1] < 1e-10:
        share = np.abs(equation.basis @ vectors[-1]) / np.linalg.norm(equation.basis, axis=1)
        involved = (name for name, own in zip(equation.names, share) if own > 1e-4 * share.max())
        raise IdentificationError(
            f"The coefficients of {listing(involved)} are not identified, as the instruments do "
            "not move them apart. Add a relevant instrument."
        )
