"""The arguments that describe a model written as formulas, and their parsing into a recipe.

``formula_recipe`` turns the texts into equations, and refuses the combinations of arguments that
have no meaning. It builds nothing: no rows are chosen and no columns are made until the
``FormulaRecipe`` that it returns is built.

A *spec* is one parsed equation, a ``LinearSpec`` or a nonlinear one. A ``Scope`` knows the names
that a formula may use. A *smooth* is a term ``s(w)``, and ``expect()`` is a fitted first step.
"""

from __future__ import annotations

import copy
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import pandas as pd

from momentreg.checks import listing
from momentreg.data.reading.dtypes import looks_like_identifier
from momentreg.data.reading.frames import name_or_copy
from momentreg.data.table import Table
from momentreg.errors import FormulaError, NotApplicableError, warn
from momentreg.formula.expressions import Expression, Variable
from momentreg.formula.linear.lists import parse_absorbed, parse_list
from momentreg.formula.roles import cells, warn_of_roles
from momentreg.formula.specs import EquationSpec, LinearSpec
from momentreg.formula.stacking import parse_stack
from momentreg.formula.terms import Term, parse_plain_side, term_label, union
from momentreg.formula.tokens import Scope
from momentreg.models import preparation
from momentreg.models.constraints import constraint_texts
from momentreg.models.formulas import FormulaRecipe
from momentreg.models.recipe import missing_policy, scope_of

#: The lower and upper bound of some parameters, by name. None leaves a side open.
Bounds = Mapping[str, tuple[float | None, float | None]]


@dataclass(frozen=True, kw_only=True)
class FormulaArguments:
    """The user's arguments, not yet checked. ``Model`` documents each one.

    The constructors of other kinds of model take only some of them, and leave the rest at None.
    """

    formula: str | Sequence[str] | Mapping[str, str]
    data: Any
    instruments: str | Sequence[str] | Mapping[str, str] | None = None
    given: str | Sequence[str] | None = None
    params: Mapping[str, float] | None = None
    bounds: Bounds | None = None
    weights: Any = None
    absorb: str | Sequence[str] | None = None
    entity: Any = None
    time: Any = None
    missing: str = "drop"
    context: Mapping[str, Any] | None = None
    define: Mapping[str, str] | None = None
    where: str | Mapping[str, str] | None = None
    constraints: str | Sequence[str] | None = None
    each: Mapping[str, Sequence[str] | Mapping[str, str]] | None = None


def formula_recipe(arguments: FormulaArguments, table: Table | None = None) -> FormulaRecipe:
    """Parse the user's arguments, and refuse the combinations that have no meaning.

    ``table`` stands in for the data, as the columns of a Dask frame without its rows do.
    """
    table = table or Table(arguments.data, arguments.entity, arguments.time)
    missing = missing_policy(arguments.missing)
    start = preparation.starting_values(arguments.params)
    scope = scope_of(table, arguments.context)
    # An entry is an equation with its own condition, if where= is a dict. A string applies to all.
    entries, where = parse_stack(
        arguments.formula,
        arguments.instruments,
        start,
        scope,
        arguments.define,
        arguments.where,
        _with_frames_as_names(arguments.each, table),
    )
    # The frame fetches the columns that it expects all at once.
    table.frame.expect([arguments.weights])

    absorbed: tuple[Term, ...] = ()
    if arguments.absorb is not None:
        absorbed = parse_absorbed(parse_list(arguments.absorb, scope))
    equations = {
        name: _with_absorbed(entry.spec, absorbed, table) for name, entry in entries.items()
    }
    given = None
    if arguments.given is not None:
        given = _parse_given(arguments.given, list(equations.values()), scope)

    # The recipe may be built much later, when the user could have changed these in place.
    bounds = copy.deepcopy(arguments.bounds)
    weights = name_or_copy(arguments.weights)
    if any(entry.where is not None for entry in entries.values()):
        _require_subsets_possible(equations.values(), given)
    return FormulaRecipe(
        table=table,
        equations=equations,
        entries=entries,
        given=given,
        params=start,
        bounds=bounds,
        weights=weights,
        missing=missing,
        where=where,
        constraints=constraint_texts(arguments.constraints),
    )


def _with_frames_as_names(each: Any, table: Table) -> Any:
    """The argument ``each``, with the names in place of a frame of the data's own columns."""

    def repeats_data(values: Any) -> bool:
        return isinstance(values, pd.DataFrame) and all(
            isinstance(name, str)
            and table.frame.has(name)
            and table.frame.series(name).equals(column)
            for name, column in values.items()
        )

    if not isinstance(each, Mapping):
        return each
    return {
        placeholder: list(values.columns) if repeats_data(values) else values
        for placeholder, values in each.items()
    }


def _has_expect(spec: EquationSpec) -> bool:
    return any(expression.expectations() for expression in spec.expressions())


def _has_nuisance(spec: EquationSpec) -> bool:
    """Whether an equation has absorbed effects or smooths, which are projected out of it."""
    return isinstance(spec, LinearSpec) and bool(spec.absorb or spec.smooths)


def _nuisance_and_cure(spec: LinearSpec) -> str:
    """The end of a refusal of an equation's fixed effects or smooth terms, with what to write."""
    if spec.absorb:
        return "absorbed fixed effects. Write them as dummies among the regressors, as in C(firm)."
    return "s(). Write the spline as an ordinary term, as in bs(w, df=5)."


def _with_absorbed(spec: EquationSpec, absorbed: tuple[Term, ...], table: Table) -> EquationSpec:
    """An equation with the terms of ``absorb=`` added to its own, after checking its effects."""
    if not isinstance(spec, LinearSpec):
        if absorbed:
            raise NotApplicableError(
                "absorb= needs linear equations. For an exponential mean use Model.poisson; "
                "otherwise write the fixed effects as dummies, as in index(x + C(firm)), and add "
                "C(firm) to the instruments."
            )
        return spec
    spec = replace(spec, absorb=union(spec.absorb, absorbed))
    if _has_nuisance(spec) and _has_expect(spec):
        raise NotApplicableError(
            f"expect() cannot share an equation with {_nuisance_and_cure(spec)}"
        )
    if spec.maybe_effects:
        _warn_if_meant_as_effects(spec, table)
    return spec


def _warn_if_meant_as_effects(spec: LinearSpec, table: Table) -> None:
    """Warn if the instruments in ``y ~ x | firm`` all look like identifiers of groups.

    A user of R's fixest writes fixed effects that way.
    """

    def names_groups(expression: Expression) -> bool:
        is_variable = isinstance(expression.bare, Variable)
        is_factor = expression.label.startswith(("C(", "factor(", "as.factor("))
        return (is_variable or is_factor) and all(
            looks_like_identifier(table.frame.series(name), name) for name in expression.columns()
        )

    # The intercept is the empty term.
    terms = [term for term in spec.instruments or () if term]
    if terms and all(names_groups(expression) for term in terms for expression in term):
        shown = " + ".join(map(term_label, terms))
        warn(
            f"The part after | ({shown}) is read as instruments, as in R's ivreg, but it looks "
            f"like group identifiers. For fixed effects, pass absorb={shown!r}."
        )


def _parse_given(given: Any, specs: list[EquationSpec], scope: Scope) -> tuple[Term, ...]:
    """The terms of ``given=``, which are checked against the equations."""
    phrase = parse_list(given, scope)
    terms = parse_plain_side(phrase, "conditioning variables").terms
    if not terms or any(expression.expectations() for term in terms for expression in term):
        raise phrase.error("given= lists observed variables, as in 'z1 + z2'.")
    if any(spec.instruments is not None for spec in specs):
        raise FormulaError(
            "A conditional model has no instruments. Write all regressors plainly, as in "
            "'y ~ x + e', and list the exogenous variables in given=, as in 'x + z'."
        )
    for spec in specs:
        if isinstance(spec, LinearSpec):
            # The response should not be among the variables that are taken as exogenous.
            warn_of_roles(spec.response, (), terms)
            _require_smooths_in_given(spec, terms, phrase.text)
    return terms


def _require_smooths_in_given(spec: LinearSpec, given: tuple[Term, ...], given_text: str) -> None:
    """Refuse a smooth of a variable that ``given=`` does not list.

    A smooth is projected out, which is right only if its variables are exogenous.
    """
    # A cell is a column of the data together with a lag.
    exogenous = cells(expression for term in given for expression in term)
    for smooth in spec.smooths:
        unlisted = [each.label for each in smooth.arguments if not each.cells() <= exogenous]
        if unlisted:
            completed = " + ".join([given_text, *unlisted])
            raise NotApplicableError(
                f"s({smooth.label}) treats {listing(unlisted)} as exogenous, but given= does not "
                f"list it. If it is exogenous, pass given={completed!r}. If "
                f"it is endogenous, write bs({unlisted[0]}, df=4) in place of s()."
            )


def _require_subsets_possible(
    specs: Iterable[EquationSpec], given: tuple[Term, ...] | None
) -> None:
    """Refuse what cannot be combined with equations that hold on their own rows."""
    refusal = "where={...}, which gives each equation its own rows, does not go with"
    alternative = "A single string in where=, which selects the rows of all equations, is allowed."
    if given is not None:
        raise NotApplicableError(f"{refusal} given=. Name instruments instead. {alternative}")
    for spec in specs:
        if isinstance(spec, LinearSpec) and _has_nuisance(spec):
            raise NotApplicableError(f"{refusal} {_nuisance_and_cure(spec)} {alternative}")
        if _has_expect(spec):
            raise NotApplicableError(
                f"{refusal} expect(). Write its regression as a further equation. {alternative}"
            )
