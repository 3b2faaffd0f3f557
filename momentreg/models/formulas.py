"""The recipe of a model that is written as formulas: one equation or a system, linear or not.

``formula_arguments`` parses the user's arguments into a ``FormulaRecipe``. Building it chooses the
rows, builds each equation on them, and joins the equations into one set of moments.

Some methods need other instruments than the formula names. ``for_method`` then gives a variant of
the recipe:

- with a *sieve*: splines of the variables in ``given=`` are the instruments;
- *pooled*: a system that names no instruments takes them from the regressors of all its equations;
- *coded*: factors among the instruments stay integer codes, and their dummies are never formed.

``where=`` has two forms. A string picks the rows of the whole model. A dict gives some equations a
*subset* of the sample each.
"""

from __future__ import annotations

import contextlib
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

from momentreg.checks import count, listing
from momentreg.data.columns import Column
from momentreg.data.sample import Sample, condition, select
from momentreg.data.table import Table
from momentreg.errors import DataError, IdentificationError, NotApplicableError, quietly
from momentreg.formula.equations import prefix_of
from momentreg.formula.expressions import Expression
from momentreg.formula.specs import EquationSpec, LinearSpec
from momentreg.formula.stacking import Entry
from momentreg.formula.terms import Term, term_label, union
from momentreg.models.built import Built
from momentreg.models.equations import coded, conditioning
from momentreg.models.equations.context import BuildContext, BuiltEquation
from momentreg.models.equations.indexes import learn_definitions
from momentreg.models.equations.linear import build_linear
from momentreg.models.equations.linear_view import LinearView
from momentreg.models.equations.nonlinear import build_nonlinear
from momentreg.models.equations.simultaneity import simultaneity_warnings, with_pooled_instruments
from momentreg.models.equations.subsets import Subset, padded
from momentreg.models.equations.systems import join
from momentreg.models.recipe import Recipe
from momentreg.moments.source import Conditioning
from momentreg.numerics.arrays import Array

# If the dummies of the instruments would hold more numbers, they wait until a method needs them.
_DEFERRED_CELLS = 5e6


@dataclass(frozen=True)
class FormulaRecipe(Recipe):
    """A parsed formula model and its data.

    Attributes
    ----------
    table : Table
        The user's data.
    equations : dict
        Each parsed equation by name. A lone one has the empty name.
    entries : mapping of Entry
        For each equation, the formula that it came from (``formula_name``), the condition of its
        subset (``where``), and what the placeholder of ``each=`` stands for in it (``payoff``).
    given : tuple of Term, or None
        The conditioning variables x, if the model says that E[u | x] = 0.
    params : dict
        The starting values that the user gave.
    bounds, weights : object
        The user's arguments, which are checked when the model is built.
    missing : {"drop", "raise"}
        What happens to rows that lack a value.
    where : Expression or None
        The condition that picks the rows of the whole model.
    constraints : tuple of str
        Linear constraints on the parameters.
    sample : Sample or None
        The rows to build on, if they have been chosen already.
    uses_sieve, is_pooled, is_coded : bool
        Which variant of the recipe this is, if any.
    sieve_df : int or None
        The size of each spline in the sieve, or None for the default.
    """

    table: Table
    equations: dict[str, EquationSpec]
    entries: Mapping[str, Entry]
    given: tuple[Term, ...] | None
    params: dict[str, float]
    bounds: Any
    weights: Any
    missing: str
    where: Expression | None
    constraints: tuple[str, ...]
    sample: Sample | None = None
    uses_sieve: bool = False
    is_pooled: bool = False
    is_coded: bool = False
    sieve_df: int | None = None

    # What the specification holds

    @property
    def linear(self) -> dict[str, LinearSpec]:
        """The linear equations, by name."""
        return {name: spec for name, spec in self.equations.items() if isinstance(spec, LinearSpec)}

    @property
    def absorbed(self) -> tuple[Term, ...]:
        """The terms whose effects some equation absorbs, once each."""
        return union((), tuple(term for spec in self.linear.values() for term in spec.absorb))

    def expressions(self) -> list[Expression]:
        """Everything that the equations and ``given=`` read from the data."""
        in_equations = [each for spec in self.equations.values() for each in spec.expressions()]
        in_given = [each for term in self.given or () for each in term]
        return in_equations + in_given

    @property
    def _subset_conditions(self) -> dict[str, Expression]:
        """The condition of each equation that has a subset, not yet evaluated."""
        entries = self.entries.items()
        return {name: entry.where for name, entry in entries if entry.where is not None}

    @property
    def _codable_equation(self) -> LinearSpec | None:
        """The model's equation, if its instruments could stay codes; otherwise None."""
        return None if self._obstacle_to_codes() else next(iter(self.linear.values()))

    def _obstacle_to_codes(self) -> str:
        """Why the instruments cannot stay codes, as UJIVE needs, with advice; empty if they can."""
        spec, *others = self.equations.values()
        if others:
            return "This model has several equations, so fit each as a model of its own."
        if not isinstance(spec, LinearSpec):
            return "This equation is nonlinear, so use 'cue' or 'el'."
        if self.given is not None:
            return "It does not allow given=, so name instruments instead, or use 'smd'."
        if spec.smooths:
            return "It does not allow s(), so write the spline as in bs(w, df=5)."
        if any(expression.expectations() for expression in spec.expressions()):
            return "It does not allow expect(), so use 'gmm'."
        if not spec.instruments:
            return "This equation names none. Write them as in 'y ~ x + [e ~ z1 + z2]'."
        if self.bounds or self.constraints:
            option = "bounds=" if self.bounds else "constraints="
            return f"It does not allow {option}, so use 'cue' or 'el'."
        if self._subset_conditions:
            return "It does not allow where={...}, so give the condition as a single string."
        return ""

    # The variants

    @property
    def default_method(self) -> str:
        """GMM, or smooth minimum distance if the model has ``given=``."""
        return "gmm" if self.given is None else "smd"

    def outline(self) -> Recipe | None:
        """This recipe, or the same without instruments if their dummies would be large."""
        spec = self._codable_equation
        n = self.table.n
        # A factor has no more levels than there are rows, so small data need no closer look.
        if spec is None or n * n <= _DEFERRED_CELLS:
            return self
        self._expect_columns(self.expressions())
        widths = coded.factor_terms(spec, self.table)
        n_dummies = sum(widths.get(term, 0) for term in coded.excluded_terms(spec))
        if n * n_dummies <= _DEFERRED_CELLS:
            return self
        # The rows are chosen now, so that those that lack an instrument are still dropped.
        return replace(self._without_instruments(), sample=self.select({}))

    def for_method(self, instruments: str, df: Any) -> Recipe:
        """The variant that a method needs. The base class refuses whatever has none.

        ``instruments`` is "coded" for UJIVE, "exogenous" for 3SLS, "regressors" for SUR and "none"
        for a conditional method. The rest ask for the model's "own". ``df`` sizes a sieve.
        """
        if instruments == "coded":
            if obstacle := self._obstacle_to_codes():
                raise NotApplicableError(
                    f"'ujive' is for one linear equation with named instruments. {obstacle}"
                )
            if df is None:
                return replace(self, is_coded=True)
            # The method suits the model, so the refusal must be about df.
            return super().for_method("own", df)

        if self.given is not None and instruments in ("own", "exogenous"):
            sieve_df = None if df is None else count(df, "df", conditioning.LEAST_SPLINE_DF)
            return replace(self, uses_sieve=True, sieve_df=sieve_df)

        if instruments in ("exogenous", "regressors"):
            if self._subset_conditions:
                method = "3sls" if instruments == "exogenous" else "sur"
                raise NotApplicableError(
                    f"{method!r} does not go with where={{...}}, because it needs all equations "
                    "on the same rows. Use '2sls' or 'gmm'."
                )
            if self._can_pool() and df is None:
                return self._pooled(include_responses=instruments == "regressors")
        return super().for_method(instruments, df)

    def _can_pool(self) -> bool:
        """Whether all equations are linear, with neither instruments nor ``given=``."""
        return self.given is None and all(
            isinstance(spec, LinearSpec) and spec.instruments is None
            for spec in self.equations.values()
        )

    def _pooled(self, *, include_responses: bool) -> FormulaRecipe:
        """The pooled variant. A lone equation has nothing to pool."""
        if len(self.equations) == 1:
            return self
        equations = with_pooled_instruments(self.linear, include_responses=include_responses)
        return replace(self, equations=equations, is_pooled=True)

    def _without_instruments(self) -> FormulaRecipe:
        """The linear equations as least squares, which has the same parameters."""
        equations: dict[str, EquationSpec] = {
            name: replace(spec, instruments=None) for name, spec in self.linear.items()
        }
        return replace(self, equations=equations, is_coded=False)

    # Choosing the rows

    def select(self, gaps: Mapping[str, Array]) -> Sample:
        """The sample: the rows that meet ``where`` and have every value that the model needs.

        ``gaps`` marks further rows to drop, as in ``build``. Each call evaluates the condition of
        the whole model, ``where``, once.
        """
        conditions = list(self._subset_conditions.values())
        if self.where is not None:
            conditions.append(self.where)
        self._expect_columns([*self.expressions(), *conditions])
        all_gaps = {**self._missing_values(), **gaps}
        return select(self.table, all_gaps, self.weights, self.missing, self.absorbed, self.where)

    def _expect_columns(self, expressions: list[Expression]) -> None:
        """Tell the frame which columns will be read, so that it can fetch them all at once."""
        self.table.frame.expect(name for each in expressions for name in each.names())

    @cached_property
    def _subsets(self) -> dict[str, Subset]:
        """By equation, its evaluated condition. Each is evaluated once, for all builds."""
        subsets = {}
        for name, test in self._subset_conditions.items():
            holds, unknown = condition(self.table, test)
            subsets[name] = Subset(name, test.label, holds, unknown)
        return subsets

    def _missing_values(self) -> dict[str, Array]:
        """By variable, the rows of the whole frame that the model loses for lack of it."""
        if not self._subsets:
            return self.table.gaps(self.expressions())
        missing: dict[str, Array] = {}

        def add(variable: str, rows: Array) -> None:
            missing[variable] = rows | missing.get(variable, False)

        # A row whose condition is unknown is just left out of that subset, unless missing='raise'.
        if self.missing == "raise":
            for subset in self._subsets.values():
                for variable, rows in subset.unknown.items():
                    add(variable, rows)
        # A value that only some equations need may be missing outside their subsets.
        for name, spec in self.equations.items():
            for variable, rows in self.table.gaps(spec.expressions()).items():
                add(variable, rows & self._subsets[name].holds if name in self._subsets else rows)
        return missing

    # Building

    def build(self, gaps: Mapping[str, Array]) -> Built:
        """The model on its sample. If ``sample`` fixes the rows, ``gaps`` is ignored."""
        sample = self.sample or self.select(gaps)
        try:
            return self._build_coded(sample) if self.is_coded else self._build_on(sample)
        except IdentificationError as error:
            if not self.is_pooled:
                raise
            raise IdentificationError(
                f"{error} With no instruments named, '3sls' treats every response as endogenous. "
                "If the system is recursive, use 'sur' or '2sls'."
            ) from None

    def _build_coded(self, sample: Sample) -> Built:
        """The equation as least squares, with the projection on its instruments attached."""
        (spec,) = self.linear.values()
        sample, hat = coded.leave_one_out_sample(spec, sample)
        built = self._without_instruments()._build_on(sample)
        (view,) = built.equations.values()
        assert isinstance(view, LinearView)
        return replace(
            built,
            source=replace(
                built.source, coded_instruments=coded.coded_instruments(spec, view, hat)
            ),
            with_dummies=partial(replace(self, is_coded=False)._build_on, sample),
        )

    def _build_on(self, sample: Sample) -> Built:
        """Build each equation on these rows, and join them."""
        context = BuildContext(sample, self.expressions(), constrained=bool(self.constraints))
        subset_rows = {name: subset.rows_in(sample) for name, subset in self._subsets.items()}
        sieve, points = self._use_given(context)
        equations = self._build_equations(context, subset_rows, sieve)
        payoffs = {} if subset_rows else self._payoffs(sample.table)
        if self.where is not None:
            context.description.append(("Where", self.where.label))
        if self.constraints:
            context.description.append(("Constraints", listing(self.constraints)))
        system = join(
            equations,
            context,
            self.params,
            self.bounds,
            points,
            constraints=self.constraints,
            formula_of={name: entry.formula_name for name, entry in self.entries.items()},
            payoffs=payoffs,
        )
        return Built(
            system.source,
            sample,
            system.param_names,
            system.moment_names,
            equations={name: equation.view for name, equation in equations.items()},
            expectations=context.expectations,
            description=tuple(context.description),
            notes=tuple(context.notes),
            warnings=() if self.given else simultaneity_warnings(self.linear),
            takes_bounds=True,
            own_rows=subset_rows,
        )

    def _use_given(self, context: BuildContext) -> tuple[list[Column] | None, Conditioning | None]:
        """The variables of ``given=``, either as a sieve or as points. The other is None."""
        if self.given is None:
            return None, None
        columns = conditioning.given_columns(self.given, context.sample)
        context.description.append(("Given", listing(map(term_label, self.given), 20)))
        if not self.uses_sieve:
            return None, conditioning.as_points(columns, context.sample)
        df = self.sieve_df or conditioning.default_df(context.table.n, columns)
        context.description.append(("Instruments", f"splines with df={df}, and products"))
        return conditioning.sieve(columns, df), None

    def _build_equations(
        self, context: BuildContext, subset_rows: dict[str, Array], sieve: list[Column] | None
    ) -> dict[str, BuiltEquation]:
        """Each equation on the whole sample. ``subset_rows`` has the mask of each subset."""
        nonlinear = [
            (spec.residual, subset_rows.get(name))
            for name, spec in self.equations.items()
            if not isinstance(spec, LinearSpec)
        ]
        learn_definitions(nonlinear, context)
        equations = {}
        for name in self.equations:
            its_context = context.on_rows(subset_rows.get(name))
            equation = self._build_equation(name, its_context, sieve)
            if name in subset_rows:
                equation = padded(equation, its_context.table, context.table, subset_rows[name])
                context.description.append(("Where", self._subsets[name].describe(context.sample)))
            if self.given is not None:
                # The summary lists the variables of given= in place of instruments.
                equation.view.instruments = ()
            equations[name] = equation
        return equations

    def _build_equation(
        self, name: str, context: BuildContext, sieve: list[Column] | None
    ) -> BuiltEquation:
        """One equation, on the rows of ``context``."""
        spec = self.equations[name]
        prefix = prefix_of(name)
        if not isinstance(spec, LinearSpec):
            return build_nonlinear(spec, prefix, context, sieve, self.params)
        conditional = self.given is not None and not self.uses_sieve
        return build_linear(
            spec, prefix, context, sieve=sieve, conditional=conditional, pooled=self.is_pooled
        )

    def _payoffs(self, table: Table) -> dict[str, Array]:
        """By equation, the values of the placeholder of ``each=``, where they can be payoffs.

        Asset pricing makes Hansen and Jagannathan's weight matrix from them. A placeholder that
        holds labels, or lacks a value, is no payoff. If the equation needs it as a number, building
        the equation has said so already.
        """
        payoffs = {}
        for name, entry in self.entries.items():
            if entry.payoff is not None:
                with quietly(), contextlib.suppress(DataError):
                    if not table.lacks(entry.payoff):
                        payoffs[name] = table.numbers(entry.payoff, {})
        return payoffs
