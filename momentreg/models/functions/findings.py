"""What fits have shown about jumps in a moment function, and what the user is told of them.

A function with an indicator, such as ``y <= theta[0]``, has a derivative of zero in each row,
although its mean has a slope. That slope needs *wide* differences, over a few standard errors.
Only a fit shows where the estimate is and how large those errors are. So after each fit the
``Findings`` are updated, and if they have changed the model is built and fitted again.

``Jumps.near`` does the search, along the columns of a matrix of ``moves`` in the parameters. It
calls a moment *scattered* if it jumps in a few rows at a time, *misleading* if its derivative then
misses the slope of its mean, and *lumped* if so many rows jump at once that the mean itself jumps.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from momentreg.checks import listing
from momentreg.models.built import Built
from momentreg.models.features import Advice, Feature
from momentreg.moments.first_steps import FirstStep
from momentreg.moments.nonlinear.differenced import FunctionMoments
from momentreg.moments.nonlinear.jumps import (
    Jumps,
    WideDifferences,
    jumps_on,
    moves_from_changes,
    moves_from_covariance,
    path_of,
    reach_in_errors,
)
from momentreg.numerics.arrays import Array
from momentreg.numerics.newton import Box

# Wide differences have settled once a new fit would change their widths by a ratio in this range.
_LEAST_GROWTH, _MOST_GROWTH = 0.8, 1.25


@dataclass(frozen=True)
class Findings:
    """What earlier fits have shown of a moment function. The defaults say that nothing is known.

    The methods that update it return the same object if they find nothing new.

    Attributes
    ----------
    start : array or None
        The latest estimate, at which the model is built again. ``FunctionRecipe.reconsidered`` sets
        it whenever it asks for another fit, so it is None during the first.
    wide : WideDifferences or None
        A mask of the moments that need wide differences (``columns``), and the k x k ``moves`` to
        take them over.
    lumped : tuple of int
        The positions of the moments in which many rows jump at once.
    step_reaches : tuple of float
        For each first step, the width of its differences in standard errors if the moments jump in
        its fitted values, and otherwise zero. It is empty if they jump in none.
    """

    start: Array | None = None
    wide: WideDifferences | None = None
    lumped: tuple[int, ...] = ()
    step_reaches: tuple[float, ...] = ()

    def with_jumps_in_parameters(
        self,
        moments: FunctionMoments,
        params: Array,
        covariance: Array,
        box: Box,
        *,
        converged: bool,
    ) -> Findings:
        """The findings after a look for jumps near the estimate ``params``, within the bounds."""
        errors = np.sqrt(covariance.diagonal())
        if (errors > 0).all() and np.isfinite(covariance).all():
            moves = moves_from_covariance(covariance, moments.n)
        elif converged:
            # The search had no trouble, and there are no standard errors to size the moves by.
            return self
        else:
            # Jumps may be why the search failed. Size the moves by how much the moments change.
            moves = moves_from_changes(moments, params, box)
        jumps = Jumps.near(moments, params, moves, box)
        lumped = tuple(np.flatnonzero(jumps.lumped).tolist())

        if self.wide is None:
            # Jumps that average out leave the standard errors right, but can still stop the search.
            harmful = jumps.misleading if converged else jumps.scattered
            needs_new_differences = bool(harmful.any())
            columns = jumps.scattered
        else:
            # The widths come from standard errors, which in turn depend on the widths. So the model
            # is fitted again until the two agree.
            growth = np.linalg.norm(moves, axis=1) / np.linalg.norm(self.wide.moves, axis=1)
            has_settled = ((growth > _LEAST_GROWTH) & (growth < _MOST_GROWTH)).all()
            # Moves that were chosen before any fit did not come from standard errors.
            needs_new_differences = self.start is None or not has_settled
            # One look finds only some of the jumps, so those of earlier fits are kept.
            columns = jumps.scattered | self.wide.columns
            lumped = tuple(sorted({*lumped, *self.lumped}))

        if needs_new_differences:
            return replace(self, wide=WideDifferences(columns, moves, box), lumped=lumped)
        return self if lumped == self.lumped else replace(self, lumped=lumped)

    def with_jumps_in_first_steps(
        self, moments: FunctionMoments, steps: Sequence[FirstStep], params: Array
    ) -> Findings:
        """The findings after a look for jumps in the fitted values of each first step."""
        # A reach does not depend on the estimate, so one that was found needs no update.
        if any(self.step_reaches):
            return self
        reaches = tuple(
            _step_reach(moments, step, number, params) for number, step in enumerate(steps)
        )
        return replace(self, step_reaches=reaches) if any(reaches) else self


def _step_reach(moments: FunctionMoments, step: FirstStep, number: int, params: Array) -> float:
    """The standard errors that the differences of first step ``number`` should span, or zero.

    It is zero unless the moments clearly jump as all the step's fitted values move together.
    """

    def rows_at(shift: Array) -> Array:
        """The moment rows at ``params``, after ``shift[0]`` is added to every fitted value."""
        return moments.shifted({number: np.full((moments.n, 1), shift[0])}).at(params).rows()

    # The usual width of a wide difference, in standard errors, for this many rows and regressors.
    reach = reach_in_errors(moments.n, step.span.columns())
    # That many standard errors of the mean of the fitted values.
    move = reach * step.residuals.std(axis=0) / moments.n**0.5
    # The path gives the moment rows as the shift runs from -move to move.
    path = path_of(rows_at, theta=np.zeros(1), move=move, box=None)
    # ``clear`` marks the moments whose jump is too large to be the inaccuracy of an inner solver.
    jumps_clearly = any(jump.clear.any() for jump in jumps_on(path))
    return reach if jumps_clearly else 0.0


def findings_at_start(moments: FunctionMoments, start: Array, box: Box) -> Findings | None:
    """Wide differences for the moments that jump near the starting values; None if none does."""
    moves = moves_from_changes(moments, start, box)
    jumps = Jumps.near(moments, start, moves, box)
    columns = jumps.scattered | jumps.lumped
    if not columns.any():
        return None
    return Findings(wide=WideDifferences(columns, moves, box))


def with_messages_on_jumps(
    built: Built, findings: Findings, names: list[str], *, has_jacobian: bool
) -> Built:
    """The model with the warnings, refusals and advice that these findings call for.

    ``names`` are those of all the function's moments, and ``has_jacobian`` says whether the user
    gave a Jacobian function.
    """
    warnings = []
    if findings.lumped:
        warnings.append(
            f"In {listing(names[j] for j in findings.lumped)}, many rows jump at once near the "
            "estimate, as an indicator of a variable with ties does. The estimate is then not "
            "normally distributed, so standard errors and tests may be wrong. Smooth the jump: "
            "replace y <= c by expit((c - y) / h), with h as wide as the gaps between values of y."
        )
    if any(findings.step_reaches):
        warnings.append(
            "The moments jump as the first step's fitted values move, as an indicator does. The "
            "correction of the standard errors for that step uses finite differences over a wide "
            "interval, so it is approximate. Compare `result.bootstrap()`."
        )
    if findings.wide is None:
        return replace(built, warnings=tuple(warnings))
    jumping = listing(np.array(names)[findings.wide.columns].tolist())
    cause = (
        f"The moment function jumps in {jumping} as the parameters move, as an indicator, a rank "
        "or rounding to single precision does."
    )
    cure = "Use `model.fit('gmm')`, which allows for jumps, or make the function smooth."
    unused = " The jacobian function misses the jumps, and is not used." if has_jacobian else ""
    warnings.append(
        f"{cause} Its derivatives are taken as finite differences over a few standard errors, so "
        f"the standard errors are approximate.{unused} Compare `result.bootstrap()`."
    )
    return replace(
        built,
        warnings=tuple(warnings),
        refusals={
            Feature.DERIVATIVES: f"{cause} This method needs derivatives. {cure}",
            Feature.MISSPECIFIED: f"{cause} misspecified=True needs second derivatives. {cure}",
        },
        advice=Advice(
            on_failure=f"{cause} Smooth the jumps, or for a quantile use Model.quantile.",
            if_unsettled=(
                f"{cause} The derivatives of this fit miss the jumps, so its standard errors are "
                "wrong. Smooth the jumps. Or use 'gmm' or 'onestep' without misspecified=True, "
                "which allow for jumps where their search converges."
            ),
        ),
    )
