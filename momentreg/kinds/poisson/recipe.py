"""A linear formula, read as the logarithm of a mean."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np

from momentreg.checks import listing
from momentreg.data.table import Table
from momentreg.errors import NotApplicableError
from momentreg.formula.equations import LinearSpec
from momentreg.formula.expressions import Expression
from momentreg.formula.roles import cells
from momentreg.formula.terms import term_label
from momentreg.kinds.poisson.moments import PoissonMoments, solve_effects, sweep
from momentreg.kinds.poisson.offsets import offset_doubt
from momentreg.kinds.poisson.rows import estimable_rows
from momentreg.kinds.poisson.zero_levels import ZeroLevels
from momentreg.models.built import Built, EquationView
from momentreg.models.equations.linear_view import LinearView
from momentreg.models.equations.partialling import Partialling
from momentreg.models.features import Advice, Feature
from momentreg.models.formulas import FormulaRecipe
from momentreg.models.recipe import Recipe
from momentreg.moments.columns import Columns
from momentreg.moments.instrumented import Instrumented, Part
from momentreg.moments.nonlinear.residual import NonlinearEquation
from momentreg.moments.projected import equation_arrays
from momentreg.moments.source import Source
from momentreg.moments.variance.within import WithinInstruments
from momentreg.numerics.absorbing.absorber import Absorber
from momentreg.numerics.arrays import Array, gram, scaled
from momentreg.numerics.linalg import SingularError, solve
from momentreg.numerics.projection import Span
from momentreg.numerics.runtime.progress import tick

_MOST_ROUNDS = 50
_CONTROL_FUNCTION = (
    "Use a control function: add the residual of the absorbed linear first stage as a regressor, "
    "and bootstrap both steps by cluster."
)
_MISSPECIFIED = (
    "With absorbed Poisson effects, an estimated weight matrix has no misspecification-robust "
    "covariance. Use 'onestep', cov_type='CR3' or bootstrap()."
)


class _PoissonView(EquationView):
    def __init__(self, inner: LinearView, zero_levels: ZeroLevels) -> None:
        self.inner = inner
        self.zero_levels = zero_levels
        self.copy_from(inner)

    def needs(self) -> list[Expression]:
        return self.inner.needs()

    def _means(self, params: Mapping[str, float], partialling: Partialling) -> tuple[Array, Array]:
        """On the sample: the means, and the sums of the effects in their logarithms."""
        y, own = self.inner.response(), self.inner.index(self.inner.table, params)
        # Without its effects, an index can be far from any logarithm of the data.
        near = own - Absorber(partialling.factors, partialling.weight).fitted(own[:, None])[:, 0]
        found = solve_effects(y / y.mean(), near, partialling.weight, partialling.factors)
        mu = np.full(len(y), np.nan) if found is None else found[0] * y.mean()
        with np.errstate(divide="ignore"):
            return mu, np.log(mu) - own

    def absorbed_part(self, params: Mapping[str, float]) -> tuple[Partialling, Array] | None:
        own = self.inner.partialling
        return None if own is None else (own, self._means(params, own)[1])

    def predict(self, table: Table, params: Mapping[str, float]) -> Array:
        is_zero = self.zero_levels.rows(table)
        if not is_zero.any():
            return self._exponential_mean(table, params)
        out = np.zeros(table.n)
        if not is_zero.all():
            others = np.zeros(len(table.frame), dtype=bool)
            others[table.chosen(np.arange(len(others)))[~is_zero]] = True
            out[~is_zero] = self._exponential_mean(table.take(others), params)
        return out

    def _exponential_mean(self, table: Table, params: Mapping[str, float]) -> Array:
        inner = self.inner
        if inner.partialling is None:
            return np.exp(inner.index(table, params))
        mu, effects = self._means(params, inner.partialling)
        if table is inner.table:
            return mu
        return np.exp(inner.index(table, params) + inner.partialling.predictor(effects)(table))

    def residuals(self, params: Mapping[str, float]) -> Array:
        return self.inner.response() - self.predict(self.inner.table, params)


@dataclass(frozen=True)
class PoissonRecipe(Recipe):
    """``linear`` is the recipe of the formula as it is written."""

    table: Table
    linear: FormulaRecipe

    def __post_init__(self) -> None:
        linear = self.linear
        spec = linear.equations.get("")
        if not isinstance(spec, LinearSpec) or linear.entries[""].where is not None:
            raise NotApplicableError(
                "Model.poisson takes one linear formula, as a string. Write a system with Model "
                "and exp(index(...))."
            )
        if spec.smooths or any(item.expectations() for item in spec.expressions()):
            raise NotApplicableError(
                "Model.poisson takes no s() or expect(). For a spline write bs(w, df=5)."
            )

    def build(self, gaps: Mapping[str, Array]) -> Built:
        (spec,), notes = self.linear.linear.values(), list[str]()
        selected = self.linear.select(gaps)
        sample = estimable_rows(spec, selected, notes)
        built = replace(self.linear, sample=sample).build({})
        (view,) = built.equations.values()
        assert isinstance(view, LinearView)
        warnings = tuple(_limits(spec, view))
        with np.errstate(all="ignore"):
            _, slope, z = equation_arrays(built.source.moments, built.source.start)
            x = scaled(slope, -1 / np.sqrt(sample.weights_or_ones()))
            doubt = offset_doubt(view, x)
            source = _source(built, view, x, z)
        if doubt:
            warnings += (doubt,)
        refusals = {Feature.RSQUARED: "A Poisson regression has no R-squared."}
        return replace(
            built,
            source=source,
            equations={"": _PoissonView(view, ZeroLevels(view, selected.table))},
            description=(("Model", "exponential mean (Poisson moments)"), *built.description),
            notes=(*notes, *built.notes),
            warnings=warnings,
            title="Poisson",
            first_stage_model=built if view.endogenous else None,
            refusals=refusals
            | ({Feature.MISSPECIFIED_WEIGHTS: _MISSPECIFIED} if spec.absorb else {}),
            advice=Advice(on_failure=doubt),
        )


def _limits(spec: LinearSpec, view: LinearView) -> Iterator[str]:
    """Effects that rest on few rows each bias all but strictly exogenous regressors."""
    if view.partialling is None:
        return
    response = {name for name, _ in spec.response.cells()}
    lagged = [t for t in spec.regressors if response <= {n for n, at in cells(t) if at < 0}]
    if lagged:
        yield (
            f"{listing(map(term_label, lagged))} is a lag of the outcome, which absorbed effects "
            "bias in a short panel. Use a quasi-difference in Model.dynamic."
        )
    levels, n = sum(int(codes.max()) + 1 for codes in view.partialling.factors), view.table.n
    figure = f"IV-PPML is biased by {levels:,} absorbed levels in {n:,} rows"
    if view.endogenous and levels > 5 * n**0.5:
        raise NotApplicableError(
            f"{figure}; the limit is 5 sqrt(n) = {5 * n**0.5:.0f}. {_CONTROL_FUNCTION}"
        )
    if view.endogenous and levels > n**0.5:
        yield f"{figure}, which is more than sqrt(n). {_CONTROL_FUNCTION}"


def _source(built: Built, view: LinearView, x: Array, z: Array) -> Source:
    """The exponential model, on the linear model's orthogonal regressors x and instruments z.

    The instruments carry the root of the sampling weights, and the regressors do not.
    """
    linear, sample = built.source, built.sample
    weight, y = sample.weights_or_ones(), view.response()
    size, root = float(weight @ y / weight.sum()), np.sqrt(weight)
    offset = view.offset(sample.table)
    levels = () if view.partialling is None else view.partialling.factors
    theta, eta, within = _by_reweighting(y / size, x, offset - np.log(size), weight, levels)
    if not levels:
        data = (Columns(np.array(y)[:, None]), Columns(offset[:, None]))
        equation = NonlinearEquation(
            "d0 - exp(a0 + d1)", 0, (Columns(x),), data, len(y), sample.root_weight
        )
        moments = Instrumented(
            [Part(equation, Columns(z, orthogonal=True), np.arange(len(theta)))], len(theta)
        )
        return replace(linear, moments=moments, start=theta)
    # Without instruments, the moments are those of the regressors, which are minus the slopes.
    own = view.spec.instruments is None
    return replace(
        linear,
        moments=PoissonMoments(
            y / size,
            eta - within @ theta,
            within,
            None if own else scaled(z, 1 / root),
            levels,
            weight,
            np.ones(len(y)),
        ),
        moment_basis=linear.moment_basis * (-size if own else size),
        start=theta,
        steps=(),
        first_root=np.eye(z.shape[1]) / (len(y) ** 0.5) * size,
        solved_out=Span(levels),
        within=None if own else WithinInstruments(scaled(z, 1 / (root * size)), levels, weight),
    )


def _by_reweighting(
    y: Array, x: Array, offset: Array, weight: Array, levels: tuple[Array, ...]
) -> tuple[Array, Array, Array]:
    """PPML by iterated least squares: theta, the whole index, and the regressors less their
    effects."""
    eta, theta, longest = np.log((y + 1) / 2), np.zeros(x.shape[1]), np.inf
    # Each round projects the last one's residuals, which are nearly right already.
    both = np.asfortranarray(np.column_stack([x, eta - offset]))
    for number in range(_MOST_ROUNDS):
        tick("Poisson start")
        mu = np.exp(eta)
        if number and levels and longest > 0.1:
            # Far from the solution, sweeps gain as much as a projection, for far less.
            for _ in range(3):
                sweep(mu, weight * y, weight, levels)
            eta = np.log(mu)
        change = y / mu - 1 if number else 0.0
        if number:
            both[:, -1] = change
        if levels:
            Absorber(levels, weight * mu, 1e-4 if longest > 0.1 else 1e-9).remove(both)
        cross = gram(both, weight * mu)
        try:
            step = solve(cross[:-1, :-1], cross[:-1, -1])
        except SingularError:
            break
        move = change - both[:, -1] + both[:, :-1] @ step
        share = min(1.0, 2 / max(move.max(), 1e-300)) if number else 1.0
        eta, theta = eta + share * move, theta + share * step
        if (longest := np.abs(move).max()) < 1e-5 and number:
            break
    return theta, eta, np.asfortranarray(both[:, :-1])
