"""An equation at one quantile or several, made from its model in the mean."""

from __future__ import annotations

import numbers
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from scipy import linalg

from momentreg.checks import listing, number, several
from momentreg.data.table import Table
from momentreg.errors import NotApplicableError, OptionError
from momentreg.formula.arithmetic.primitives import normpdf
from momentreg.formula.equations import LinearSpec, prefix_of
from momentreg.formula.expressions import Expression
from momentreg.kinds.quantile.moments import QuantileMoments
from momentreg.kinds.quantile.search import QuantileStart, Search
from momentreg.models import preparation
from momentreg.models.built import Built, EquationView
from momentreg.models.constraints import constrained, constraint_texts
from momentreg.models.features import Advice, Feature
from momentreg.models.formulas import FormulaRecipe
from momentreg.models.recipe import Recipe
from momentreg.moments.coordinates import Coordinates
from momentreg.moments.protocol import Moments
from momentreg.moments.source import Source
from momentreg.moments.wrappers import Reparametrised
from momentreg.numerics.arrays import Array
from momentreg.numerics.linalg import solve

# Rows in the window beyond the parameters; and a bias, in standard errors, that gives a size of 8%.
_FEW_NEAR, _MOVED = 6, 0.5
# Beyond this tail probability, tests need some rows past the quantile: 10, and 3 per parameter.
_TAIL = 0.15
_MISSPECIFIED = (
    "These errors treat the bandwidth as fixed. If the model is wrong, the estimate converges more "
    "slowly as the bandwidth shrinks."
)


@dataclass(frozen=True, kw_only=True)
class BuiltQuantiles(Built):
    """A built quantile regression, with one equation for each quantile.

    ``quantiles`` and ``bandwidths`` go by the equation's label, such as "q25", which is empty if
    there is only one. ``terms`` names the coefficients of one equation.
    """

    quantiles: dict[str, float]
    bandwidths: dict[str, float]
    terms: list[str]

    # The instruments multiply a smoothed sign of the residual.
    has_plain_residuals: ClassVar[bool] = False


class _QuantileView(EquationView):
    """The equation with one quantile's parameters."""

    def __init__(self, inner: EquationView, prefix: str) -> None:
        self.inner, self.prefix = inner, prefix
        self.copy_from(inner)
        self.constant = tuple(prefix + name for name in inner.constant)

    def _own(self, params: Mapping[str, float]) -> dict[str, float]:
        return {
            n.removeprefix(self.prefix): v for n, v in params.items() if n.startswith(self.prefix)
        }

    def needs(self) -> list[Expression]:
        return self.inner.needs()

    def predict(self, table: Table, params: Mapping[str, float]) -> Array:
        return self.inner.predict(table, self._own(params))

    def residuals(self, params: Mapping[str, float]) -> Array:
        return self.inner.residuals(self._own(params))


class QuantileRecipe(Recipe):
    """``mean`` is the recipe of the same equation. ``levels`` and ``bandwidths`` go by label."""

    def __init__(
        self, mean: FormulaRecipe, quantile: Any, bandwidth: Any, constraints: Any
    ) -> None:
        spec, *others = mean.equations.values()
        if (
            others
            or next(iter(mean.entries.values())).where is not None
            or "" not in mean.equations
        ):
            raise NotApplicableError(
                "Model.quantile takes one equation, as a string. For several quantiles give a "
                "list in quantile=."
            )
        if isinstance(spec, LinearSpec) and (spec.absorb or spec.smooths):
            raise NotApplicableError(
                "Projecting out absorbed effects or s() is wrong for quantiles. Write them as "
                "terms, with C(firm) or bs(w, df=5)."
            )
        if not isinstance(spec, LinearSpec) and spec.residual.factors:
            raise NotApplicableError("A quantile's instruments cannot hold parameters. List data.")
        self.mean, self.table, self.constraints = mean, mean.table, constraint_texts(constraints)
        levels = [number(level, "quantile", 0, 1) for level in several(quantile)]
        labels = (
            [""]
            if isinstance(quantile, numbers.Real)
            else [f"q{100 * level:g}" for level in levels]
        )
        if not levels or len(set(labels)) < len(levels):
            raise OptionError(
                "quantile must be a number between 0 and 1, or a list of distinct ones."
            )
        if hasattr(bandwidth, "items") and set(bandwidth.keys()) == set(labels):
            bandwidth = [bandwidth[label] for label in labels]
        widths = [
            None if h is None else number(h, "bandwidth", 0) for h in several(bandwidth) or [None]
        ]
        if len(widths) not in (1, len(levels)):
            raise OptionError(
                f"Give one bandwidth, or one for each of the {len(levels)} quantiles."
            )
        ordered = sorted(zip(levels, labels, widths * len(levels)))
        self.levels = {label: level for level, label, _ in ordered}
        self.bandwidths = {label: h for _, label, h in ordered}

    @property
    def default_method(self) -> str:
        return "2sls"

    def build(self, gaps: Mapping[str, Array]) -> Built:
        mean, notes = self.mean.build(gaps), list[str]()
        with np.errstate(all="ignore"):
            search = Search(mean.source, mean.sample.root_weight)
            found = {n: search.at(level, self.bandwidths[n]) for n, level in self.levels.items()}
            warnings = tuple(self._warnings(mean, search, found))
            cautions = tuple(self._cautions(mean, search, found))
        widths, (view,) = {n: own.bandwidth for n, own in found.items()}, mean.equations.values()
        names, moment_names = (
            [prefix_of(label) + name for label in found for name in own]
            for own in (mean.param_names, mean.moment_names)
        )
        source = constrained(self._source(mean, found), names, self.constraints, notes)
        shown = listing((f"{self.levels[n]:g} ({h:.4g})" for n, h in widths.items()), 20)
        return BuiltQuantiles(
            sample=mean.sample,
            expectations=mean.expectations,
            source=preparation.boxed(source),
            param_names=names,
            moment_names=moment_names,
            equations={label: _QuantileView(view, prefix_of(label)) for label in found},
            description=(("Quantile (bandwidth)", shown), *mean.description),
            notes=(*mean.notes, *notes, *_undetermined(mean, found)),
            warnings=warnings,
            cautions=cautions,
            first_stage_model=mean,
            title="Quantile " + listing((f"{level:g}" for level in self.levels.values()), 3),
            quantiles=self.levels,
            bandwidths=widths,
            terms=mean.param_names,
            refusals={Feature.RSQUARED: "A quantile regression has no R-squared."},
            advice=Advice(on_failure=_failure_advice(view, found), if_misspecified=_MISSPECIFIED),
        )

    def _source(self, mean: Built, found: dict[str, QuantileStart]) -> Source:
        source, size, old = mean.source, len(found), mean.source.coordinates
        kernels = [own.kernel for own in found.values()]
        moments: Moments = QuantileMoments(source.moments, kernels, mean.sample.root_weight)
        basis = linalg.block_diag(*[old.basis] * size)
        start = np.concatenate([own.theta for own in found.values()])
        if any(own.axes is not None for own in found.values()):
            unit = np.eye(source.moments.k)
            axes = linalg.block_diag(*(unit if f.axes is None else f.axes for f in found.values()))
            moments = Reparametrised(moments, np.zeros(len(start)), axes)
            basis, start = basis @ axes, solve(axes, start)
        return Source(
            moments,
            Coordinates(basis, np.tile(old.lower, size), np.tile(old.upper, size)),
            linalg.block_diag(*[source.moment_basis] * size),
            start,
            steps=source.steps,
            weighted=source.weighted,
            kinked=source.kinked,
        )

    def _cautions(
        self, mean: Built, search: Search, found: dict[str, QuantileStart]
    ) -> Iterator[str]:
        for label, own in found.items():
            level, names = self.levels[label], mean.param_names
            try:
                moved, near = search.smoothing(own, mean.source.coordinates.basis)
            except np.linalg.LinAlgError:
                continue  # The fit will say that it found no solution.
            tail = min(level, 1 - level)
            beyond = tail * search.weight.sum() ** 2 / (search.weight @ search.weight)
            if near < len(names) + _FEW_NEAR:
                yield (
                    f"At the quantile {level:g} about {near:.0f} rows lie within the bandwidth, "
                    "too "
                    "few for the errors. Give a wider bandwidth=, or choose a less extreme "
                    "quantile."
                )
            elif np.nan_to_num(moved).max() > _MOVED:
                j = int(np.nanargmax(moved))
                yield (
                    f"At the quantile {level:g}, smoothing moves {names[j]} by at least "
                    f"{moved[j]:.1f} standard errors. Give a narrower bandwidth=."
                )
            elif tail <= _TAIL and beyond < 10 + 3 * len(names):
                yield (
                    f"The quantile {level:g} has only about {beyond:.0f} effective rows beyond it, "
                    f"for {len(names)} parameters, so tests may reject too often. Choose a less "
                    "extreme quantile."
                )

    def _warnings(
        self, mean: Built, search: Search, found: dict[str, QuantileStart]
    ) -> Iterator[str]:
        (view,), coordinates = mean.equations.values(), mean.source.coordinates
        if view.predicts:
            params = dict(
                zip(mean.param_names, coordinates.to_user(next(iter(found.values())).theta))
            )
            left, what = (
                view.residuals(params) + view.predict(mean.sample.table, params),
                view.label,
            )
        else:
            left, what = view.residuals(dict.fromkeys(mean.param_names, 0.0)), "a response"
        # The sum has the rounding of its terms.
        size = np.quantile(np.abs(left), 0.99) or np.abs(left).max() or 1
        groups = np.unique(np.round(left / size, 9), return_inverse=True)[1]
        for label, own in found.items():
            level = self.levels[label]
            if own.raised > 1:
                yield (
                    f"At the quantile {level:g} the rule's bandwidth gave no solution, so it was "
                    f"raised {own.raised:g} times, to {own.bandwidth:.4g}. That adds bias."
                )
            if not np.isfinite(left).all() or not groups.any():
                continue
            near = search.weight * normpdf(search.u(own.theta) / own.bandwidth)
            shares = np.bincount(groups, near) * (np.bincount(groups) > 1) / near.sum()
            if shares.max() > 0.5:
                value = np.round(left[groups == shares.argmax()].mean(), 9) + 0.0
                yield (
                    f"At the quantile {level:g}, rows with {what} = {value:g} carry "
                    f"{shares.max():.0%} of the density. At such a mass point the estimates and "
                    "their errors are not valid. Choose a quantile away from it."
                )


def _failure_advice(view: EquationView, found: dict[str, QuantileStart]) -> str:
    """What to add to the message of a failed fit, if the search for its start failed too."""
    unsolved = listing(f"{own.kernel.level:g}" for own in found.values() if not own.solved)
    if not unsolved:
        return ""
    remark = f"No solution was found at the quantile {unsolved}."
    if not view.endogenous:
        return f"{remark} Another bandwidth= may have one."
    return (
        f"{remark} The instrument may move too few rows near it. Give a wider bandwidth=, and then "
        "use conf_set(kind='ar')."
    )


def _undetermined(mean: Built, found: dict[str, QuantileStart]) -> Iterator[str]:
    """A note on the coefficients whose quantile falls in a wide gap between two rows."""
    for own in found.values():
        if own.axes is None or not own.flat:
            continue
        moves = mean.source.coordinates.basis @ own.axes
        shares = np.linalg.norm(moves[:, -own.flat :], axis=1) / np.linalg.norm(moves, axis=1)
        names = listing(name for name, share in zip(mean.param_names, shares) if share > 1e-3)
        yield (
            f"At the quantile {own.kernel.level:g}, no row that determines {names} lies within the "
            "bandwidth of the fit. A range of values fits equally well, so those standard errors "
            "are huge. The other coefficients are not affected."
        )
