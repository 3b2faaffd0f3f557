"""Models written as formulas: one equation or a system, linear or not."""

from __future__ import annotations

import copy
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from momentreg.checks import count, listing
from momentreg.data.dtypes import looks_like_identifier
from momentreg.data.frames import own_copy
from momentreg.data.sample import Sample, select
from momentreg.data.table import Table
from momentreg.errors import FormulaError, IdentificationError, NotApplicableError, warn
from momentreg.formula.equations import (
    EquationSpec,
    LinearSpec,
    parse_absorbed,
    parse_equations,
    parse_list,
    prefix_of,
)
from momentreg.formula.expressions import Expression, Variable
from momentreg.formula.roles import warn_of_roles
from momentreg.formula.terms import Term, parse_plain_side, term_label, union
from momentreg.models.built import Built
from momentreg.models.equations import coded, conditioning
from momentreg.models.equations.linear import LinearView, build_linear
from momentreg.models.equations.nonlinear import build_nonlinear
from momentreg.models.equations.simultaneity import (
    uninstrumented_responses,
    with_pooled_instruments,
)
from momentreg.models.equations.systems import join
from momentreg.models.recipe import Recipe, scope_of
from momentreg.models.shared import preparation
from momentreg.models.shared.context import Context
from momentreg.numerics.arrays import Array

# Larger dummies of an instrument wait until a method needs them.
_DEFERRED_CELLS = 5e6


@dataclass(frozen=True)
class FormulaRecipe(Recipe):
    """A parsed specification and its data.

    With ``sieve``, splines of the given variables are the instruments, with ``df`` columns each.
    With ``pooled``, the instruments were gathered from the regressors of all equations.
    With ``coded``, factors among the instruments stay codes. A given ``sample`` fixes the rows.
    """

    table: Table
    equations: dict[str, EquationSpec]
    given: tuple[Term, ...] | None
    params: dict[str, float]
    bounds: Any
    weights: Any
    missing: str
    sieve: bool = False
    df: int | None = None
    pooled: bool = False
    coded: bool = False
    sample: Sample | None = None

    @property
    def linear(self) -> dict[str, LinearSpec]:
        return {n: spec for n, spec in self.equations.items() if isinstance(spec, LinearSpec)}

    @property
    def default_method(self) -> str:
        return "gmm" if self.given is None else "smd"

    def expressions(self) -> list[Expression]:
        own = [item for spec in self.equations.values() for item in spec.expressions()]
        return [*own, *(factor for term in self.given or () for factor in term)]

    @property
    def _instrumented(self) -> LinearSpec | None:
        """The equation, if there is one alone whose instruments could be kept as codes."""
        spec, *others = self.equations.values()
        if others or not isinstance(spec, LinearSpec) or not spec.instruments or spec.smooths:
            return None
        generated = any(item.expectations() for item in spec.expressions())
        return None if generated or self.bounds else spec

    def _without_instruments(self) -> FormulaRecipe:
        equations = {name: replace(spec, instruments=None) for name, spec in self.linear.items()}
        return replace(self, equations=dict(equations), coded=False)

    def outline(self) -> Recipe:
        spec, n = self._instrumented, self.table.n
        if spec is None or n * n <= _DEFERRED_CELLS:
            return self
        self.table.frame.expect(name for item in self.expressions() for name in item.names())
        widths = coded.factor_terms(spec, self.table)
        if n * sum(widths.get(term, 0) for term in coded.excluded_terms(spec)) <= _DEFERRED_CELLS:
            return self
        return replace(self._without_instruments(), sample=self._select({}))

    def for_method(self, instruments: str, df: Any) -> Recipe:
        if instruments == "coded" and self._instrumented is not None and df is None:
            return replace(self, coded=True)
        if instruments == "coded" and self._instrumented is not None:
            instruments = "own"
        if self.given is not None and instruments in ("own", "exogenous"):
            return replace(self, sieve=True, df=None if df is None else count(df, "df", 3))
        unnamed = [spec for spec in self.linear.values() if spec.instruments is None]
        can_pool = self.given is None and len(unnamed) == len(self.equations) and df is None
        if not can_pool or instruments not in ("exogenous", "regressors"):
            return super().for_method(instruments, df)
        if len(unnamed) == 1:
            return self
        equations = with_pooled_instruments(self.linear, instruments == "regressors")
        return replace(self, equations=equations, pooled=True)

    def build(self, gaps: Mapping[str, Array]) -> Built:
        sample = self.sample or self._select(gaps)
        try:
            return self._build_coded(sample) if self.coded else self._build(sample)
        except IdentificationError as error:
            if not self.pooled:
                raise
            raise IdentificationError(
                f"{error} With no instruments named, '3sls' treats every response as endogenous. "
                "If the system is recursive, use 'sur' or '2sls'."
            ) from None

    def _select(self, gaps: Mapping[str, Array]) -> Sample:
        absorb = union((), tuple(term for spec in self.linear.values() for term in spec.absorb))
        every_gap = {**self.table.gaps(self.expressions()), **gaps}
        return select(self.table, every_gap, self.weights, self.missing, absorb)

    def _build_coded(self, sample: Sample) -> Built:
        (spec,) = self.linear.values()
        sample, hat = coded.leave_one_out(spec, sample)
        built = self._without_instruments()._build(sample)
        (view,) = built.equations.values()
        assert isinstance(view, LinearView)
        return replace(
            built,
            source=replace(built.source, coded=coded.coded_instruments(spec, view, hat)),
            with_dummies=partial(replace(self, coded=False)._build, sample),
        )

    def _build(self, sample: Sample) -> Built:
        context = Context(sample, self.expressions())
        basis = points = None
        if self.given is not None:
            given = conditioning.given_columns(self.given, sample)
            context.description.append(("Given", listing(map(term_label, self.given), 20)))
            if self.sieve:
                df = self.df or conditioning.default_size(sample.table.n, given)
                basis = conditioning.sieve(given, df)
                context.description.append(("Instruments", f"splines with df={df}, and products"))
            else:
                points = conditioning.conditioning(given, sample)
        built = {}
        for name, spec in self.equations.items():
            prefix = prefix_of(name)
            if isinstance(spec, LinearSpec):
                built[name] = build_linear(
                    spec, prefix, context, basis, points is not None, self.pooled
                )
            else:
                built[name] = build_nonlinear(spec, prefix, context, basis, self.params)
            if self.given is not None:
                built[name].view.instruments = ()
        source, names, moment_names = join(built, context, self.params, self.bounds, points)
        views = {name: equation.view for name, equation in built.items()}
        return Built(
            source,
            sample,
            names,
            moment_names,
            views,
            context.expectations,
            description=tuple(context.description),
            notes=tuple(context.notes),
            warnings=() if self.given else tuple(uninstrumented_responses(self.linear)),
        )


def formula_recipe(
    formula: Any,
    table: Table,
    instruments: Any,
    given: Any,
    params: Any,
    bounds: Any,
    weights: Any,
    absorb: Any,
    missing: str,
    context: Any,
) -> FormulaRecipe:
    """Parse everything, and refuse the combinations that have no meaning."""
    start = preparation.starting_values(params)
    scope = scope_of(table, context)
    equations = parse_equations(formula, instruments, start, scope)
    table.frame.expect([weights])
    absorbed = () if absorb is None else parse_absorbed(parse_list(absorb, scope))
    for name, spec in equations.items():
        if isinstance(spec, LinearSpec):
            spec = equations[name] = replace(spec, absorb=union(spec.absorb, absorbed))
            if (spec.absorb or spec.smooths) and any(
                item.expectations() for item in spec.expressions()
            ):
                raise NotApplicableError(
                    "expect() cannot share an equation with s() or absorbed effects. Write those "
                    "as ordinary terms, with bs(w, df=5) or C(firm)."
                )
            if spec.maybe_effects:
                _warn_if_effects(spec, table)
        elif absorbed:
            raise NotApplicableError(
                "absorb= needs linear equations. Put C(firm) inside index() instead."
            )
    terms = None
    if given is not None:
        phrase = parse_list(given, scope)
        terms = parse_plain_side(phrase, "conditioning variables").terms
        if not terms or any(factor.expectations() for term in terms for factor in term):
            raise phrase.error("given= lists observed variables, as in 'z1 + z2'.")
        if any(spec.instruments is not None for spec in equations.values()):
            raise FormulaError(
                "A conditional model has no instruments. Write all regressors plainly, as in "
                "'y ~ x + e', and list the exogenous variables in given=, as in 'x + z'."
            )
        for spec in equations.values():
            if isinstance(spec, LinearSpec):
                warn_of_roles(spec.response, (), terms)
    bounds, weights = copy.deepcopy(bounds), own_copy(weights)
    return FormulaRecipe(table, equations, terms, start, bounds, weights, missing)


def _warn_if_effects(spec: LinearSpec, table: Table) -> None:
    terms = [term for term in spec.instruments or () if term]
    if terms and all(
        (
            isinstance(factor.bare, Variable)
            or factor.label.startswith(("C(", "factor(", "as.factor("))
        )
        and all(looks_like_identifier(table.frame.series(name), name) for name in factor.columns())
        for term in terms
        for factor in term
    ):
        shown = " + ".join(map(term_label, terms))
        warn(
            f"The part after | ({shown}) is read as instruments, as in R's ivreg, but it looks "
            f"like group identifiers. For fixed effects, pass absorb={shown!r}."
        )
