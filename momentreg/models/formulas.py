"""Models written as formulas: one equation or a system, linear or not."""

from __future__ import annotations

import copy
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

from momentreg.checks import count, listing
from momentreg.data.dtypes import looks_like_identifier
from momentreg.data.frames import own_copy
from momentreg.data.sample import select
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
from momentreg.models.equations import conditioning
from momentreg.models.equations.linear import build_linear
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


@dataclass(frozen=True)
class FormulaRecipe(Recipe):
    """A parsed specification and its data.

    With ``sieve``, splines of the given variables are the instruments, with ``df`` columns each.
    With ``pooled``, the instruments were gathered from the regressors of all equations.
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

    @property
    def linear(self) -> dict[str, LinearSpec]:
        return {n: spec for n, spec in self.equations.items() if isinstance(spec, LinearSpec)}

    @property
    def default_method(self) -> str:
        return "gmm" if self.given is None else "smd"

    def expressions(self) -> list[Expression]:
        own = [item for spec in self.equations.values() for item in spec.expressions()]
        return [*own, *(factor for term in self.given or () for factor in term)]

    def for_method(self, instruments: str, df: Any) -> Recipe:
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
        try:
            return self._build(gaps)
        except IdentificationError as error:
            if not self.pooled:
                raise
            raise IdentificationError(
                f"{error} With no instruments named, '3sls' treats every response as endogenous. "
                "If the system is recursive, use 'sur' or '2sls'."
            ) from None

    def _build(self, gaps: Mapping[str, Array]) -> Built:
        linear = self.linear.values()
        absorb = union((), tuple(term for spec in linear for term in spec.absorb))
        every_gap = {**self.table.gaps(self.expressions()), **gaps}
        sample = select(self.table, every_gap, self.weights, self.missing, absorb)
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
