"""Models written as formulas: one equation or a system, linear or not."""

from __future__ import annotations

import contextlib
import copy
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from momentreg.checks import count, listing
from momentreg.data.dtypes import looks_like_identifier
from momentreg.data.frames import own_copy
from momentreg.data.sample import Sample, condition, select
from momentreg.data.table import Table
from momentreg.errors import (
    DataError,
    FormulaError,
    IdentificationError,
    NotApplicableError,
    quietly,
    warn,
)
from momentreg.formula.equations import (
    EquationSpec,
    LinearSpec,
    parse_absorbed,
    parse_list,
    prefix_of,
)
from momentreg.formula.expressions import Expression, Variable
from momentreg.formula.roles import cells, warn_of_roles
from momentreg.formula.stacking import Entry, parse_stack
from momentreg.formula.terms import Term, parse_plain_side, term_label, union
from momentreg.models import preparation
from momentreg.models.built import Built
from momentreg.models.constraints import constraint_texts
from momentreg.models.equations import coded, conditioning
from momentreg.models.equations.context import Context
from momentreg.models.equations.linear import build_linear
from momentreg.models.equations.linear_view import LinearView
from momentreg.models.equations.nonlinear import build_nonlinear, learn_definitions
from momentreg.models.equations.simultaneity import (
    uninstrumented_responses,
    with_pooled_instruments,
)
from momentreg.models.equations.subsets import spread
from momentreg.models.equations.systems import join
from momentreg.models.formula_arguments import FormulaArguments
from momentreg.models.recipe import Recipe, missing_policy, scope_of
from momentreg.numerics.arrays import Array

# Larger dummies of an instrument wait until a method needs them.
_DEFERRED_CELLS = 5e6


@dataclass(frozen=True)
class FormulaRecipe(Recipe):
    """A parsed specification and its data.

    With ``sieve``, splines of the given variables are the instruments, with ``df`` columns each.
    With ``pooled``, the instruments were gathered from the regressors of all equations.
    With ``coded``, factors among the instruments stay codes. A given ``sample`` fixes the rows.
    ``entries`` has each equation's block, rows and payoff, and ``where`` picks the rows of all.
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
    entries: Mapping[str, Entry] = field(default_factory=dict)
    where: Expression | None = None
    constraints: tuple[str, ...] = ()

    @property
    def linear(self) -> dict[str, LinearSpec]:
        return {n: spec for n, spec in self.equations.items() if isinstance(spec, LinearSpec)}

    @property
    def absorbed(self) -> tuple[Term, ...]:
        return union((), tuple(term for spec in self.linear.values() for term in spec.absorb))

    @cached_property
    def _outcomes(self) -> dict[str, tuple[Array, dict[str, Array]]]:
        """By equation, where its condition holds, and where it is unknown."""
        return {name: condition(self.table, test) for name, test in self._conditions.items()}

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
        return None if generated or self.bounds or self.constraints or self._conditions else spec

    @property
    def _conditions(self) -> dict[str, Expression]:
        return {name: own.where for name, own in self.entries.items() if own.where is not None}

    def _without_instruments(self) -> FormulaRecipe:
        equations = {name: replace(spec, instruments=None) for name, spec in self.linear.items()}
        return replace(self, equations=dict(equations), coded=False)

    def outline(self) -> Recipe | None:
        spec, n = self._instrumented, self.table.n
        if spec is None or n * n <= _DEFERRED_CELLS:
            return self
        self.table.frame.expect(name for item in self.expressions() for name in item.names())
        widths = coded.factor_terms(spec, self.table)
        if n * sum(widths.get(term, 0) for term in coded.excluded_terms(spec)) <= _DEFERRED_CELLS:
            return self
        return replace(self._without_instruments(), sample=self.select({}))

    def for_method(self, instruments: str, df: Any) -> Recipe:
        if instruments == "coded" and self._instrumented is not None and df is None:
            return replace(self, coded=True)
        if instruments == "coded" and self._instrumented is not None:
            instruments = "own"
        if self.given is not None and instruments in ("own", "exogenous"):
            return replace(self, sieve=True, df=None if df is None else count(df, "df", 3))
        unnamed = [spec for spec in self.linear.values() if spec.instruments is None]
        can_pool = self.given is None and len(unnamed) == len(self.equations) and df is None
        if self._conditions and instruments in ("exogenous", "regressors"):
            raise NotApplicableError(
                "'3sls' and 'sur' do not go with where={...}. Use '2sls' or 'gmm'."
            )
        if not can_pool or instruments not in ("exogenous", "regressors"):
            return super().for_method(instruments, df)
        if len(unnamed) == 1:
            return self
        equations = with_pooled_instruments(self.linear, instruments == "regressors")
        return replace(self, equations=equations, pooled=True)

    def build(self, gaps: Mapping[str, Array]) -> Built:
        sample = self.sample or self.select(gaps)
        try:
            return self._build_coded(sample) if self.coded else self._build(sample)
        except IdentificationError as error:
            if not self.pooled:
                raise
            raise IdentificationError(
                f"{error} With no instruments named, '3sls' treats every response as endogenous. "
                "If the system is recursive, use 'sur' or '2sls'."
            ) from None

    def select(self, gaps: Mapping[str, Array]) -> Sample:
        table, conditions = self.table, self._conditions
        tests = [*conditions.values(), *filter(None, [self.where])]
        table.frame.expect(name for item in (*self.expressions(), *tests) for name in item.names())
        if not conditions:
            found = table.gaps(self.expressions())
        else:
            # A value that only some equations need may be missing outside their rows.
            outcomes, found = self._outcomes, {}
            for _, unknown in outcomes.values():
                for label, absent in unknown.items():
                    found[label] = (absent & (self.missing == "raise")) | found.get(label, False)
            for name, spec in self.equations.items():
                own = outcomes[name][0] if name in outcomes else True
                for label, absent in table.gaps(spec.expressions()).items():
                    found[label] = (absent & own) | found.get(label, False)
        return select(
            table, {**found, **gaps}, self.weights, self.missing, self.absorbed, self.where
        )

    def _own_rows(self, sample: Sample) -> dict[str, Array]:
        out = {}
        for name, test in self._conditions.items():
            out[name] = sample.table.chosen(self._outcomes[name][0])
            if not out[name].any():
                raise DataError(
                    f"No usable row has {test.label}, so {name!r} has none. Check where=."
                )
        return out

    def _payoffs(self, table: Table) -> dict[str, Array]:
        """By equation, the values of the placeholder of ``each``, where they can be payoffs.

        One that holds labels, or lacks a value, is no payoff. If the equation needs it as a number,
        building the equation has said so already.
        """
        payoffs = {}
        for name, entry in self.entries.items():
            if entry.payoff is not None:
                with quietly(), contextlib.suppress(DataError):
                    if not table.lacks(entry.payoff):
                        payoffs[name] = table.numbers(entry.payoff, {})
        return payoffs

    def _describe_rows(self, name: str, n: int, sample: Sample) -> str:
        unknown = [sample.table.chosen(rows) for rows in self._outcomes[name][1].values()]
        lost = int(np.any(unknown, axis=0).sum())
        doubt = f"; unknown in {lost:,}" if lost else ""
        return f"{name}: {self._conditions[name].label} ({n:,} rows{doubt})"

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
        context, rows = (
            Context(sample, self.expressions(), bool(self.constraints)),
            self._own_rows(sample),
        )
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
        programs = [
            (s.residual, rows.get(n))
            for n, s in self.equations.items()
            if not isinstance(s, LinearSpec)
        ]
        learn_definitions(programs, context)
        for name, spec in self.equations.items():
            prefix, own = prefix_of(name), context.on_rows(rows.get(name))
            if isinstance(spec, LinearSpec):
                built[name] = build_linear(
                    spec, prefix, own, basis, points is not None, self.pooled
                )
            else:
                built[name] = build_nonlinear(spec, prefix, own, basis, self.params)
            if name in rows:
                built[name] = spread(built[name], own.table, sample.table, rows[name])
                context.description.append(
                    ("Where", self._describe_rows(name, own.table.n, sample))
                )
            if self.given is not None:
                built[name].view.instruments = ()
        blocks = {name: entry.block for name, entry in self.entries.items()}
        payoffs = {} if rows else self._payoffs(sample.table)
        if self.where is not None:
            context.description.append(("Where", self.where.label))
        if self.constraints:
            context.description.append(("Constraints", listing(self.constraints)))
        source, names, moment_names = join(
            built, context, self.params, self.bounds, points, self.constraints, blocks, payoffs
        )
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
            own_rows=rows,
            warnings=() if self.given else tuple(uninstrumented_responses(self.linear)),
        )


def formula_recipe(arguments: FormulaArguments, table: Table | None = None) -> FormulaRecipe:
    """Parse the user's arguments, and refuse the combinations that have no meaning.

    ``table`` stands in for the data, as the columns of a Dask frame without its rows do.
    """
    table = table or Table(arguments.data, arguments.entity, arguments.time)
    missing = missing_policy(arguments.missing)
    given, weights, absorb = arguments.given, arguments.weights, arguments.absorb
    start = preparation.starting_values(arguments.params)
    scope = scope_of(table, arguments.context)
    each = _with_frames_as_names(arguments.each, table)
    entries, subset = parse_stack(
        arguments.formula,
        arguments.instruments,
        start,
        scope,
        arguments.define,
        arguments.where,
        each,
    )
    equations = {name: entry.spec for name, entry in entries.items()}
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
                "absorb= needs linear equations. For an exponential mean use Model.poisson; "
                "otherwise put C(firm) inside index()."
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
                _require_given_smooths(spec, terms, phrase.text)
    bounds, weights = copy.deepcopy(arguments.bounds), own_copy(weights)
    if any(entry.where is not None for entry in entries.values()):
        _require_plain(equations.values(), given)
    return FormulaRecipe(
        table,
        equations,
        terms,
        start,
        bounds,
        weights,
        missing,
        entries=entries,
        where=subset,
        constraints=constraint_texts(arguments.constraints),
    )


def _with_frames_as_names(each: Any, table: Table) -> Any:
    """``each``, with a frame that only repeats columns of the data replaced by their names."""

    def repeats_data(given: Any) -> bool:
        return isinstance(given, pd.DataFrame) and all(
            isinstance(name, str)
            and table.frame.has(name)
            and table.frame.series(name).equals(column)
            for name, column in given.items()
        )

    if not isinstance(each, Mapping):
        return each
    return {name: list(given) if repeats_data(given) else given for name, given in each.items()}


def _require_given_smooths(spec: LinearSpec, given: tuple[Term, ...], written: str) -> None:
    """A smooth term is projected out, which is right only if its variables are exogenous."""
    exogenous = cells(factor for term in given for factor in term)
    for smooth in spec.smooths:
        absent = [item.label for item in smooth.arguments if not item.cells() <= exogenous]
        if absent:
            raise NotApplicableError(
                f"s({smooth.label}) treats {listing(absent)} as exogenous, but given= does not "
                f"list it. If it is exogenous, pass given={' + '.join([written, *absent])!r}. If "
                f"it is endogenous, write bs({absent[0]}, df=4) in place of s()."
            )


def _require_plain(specs: Iterable[EquationSpec], given: Any) -> None:
    for spec in specs:
        nuisance = isinstance(spec, LinearSpec) and (spec.absorb or spec.smooths)
        if given is not None or nuisance or any(item.expectations() for item in spec.expressions()):
            raise NotApplicableError(
                "where={...} does not go with absorb=, s(), expect() or given=. Write those as "
                "terms, with C() and bs(); a plain string in where= restricts nothing."
            )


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
