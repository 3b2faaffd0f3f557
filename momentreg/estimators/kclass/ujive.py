"""Kolesar's (2013) unbiased jackknife IV estimator, for one endogenous regressor.

With many instruments, such as a dummy for each judge, 2SLS is biased because each row's error
enters its own first-stage fit. UJIVE fits each row's first stage without that row, or without its
cluster.

Let y and x be the response and the endogenous regressor, with the controls partialled out. H
projects on what the controls leave of the excluded instruments, and M gives the residual from the
controls and instruments together. The leave-out first stage is

    f = Hx - LMx,

where L is block diagonal, with the block ``H_cc M_cc^+`` for each row or cluster c. The slope is
``b = f'y / f'x``, and the controls' coefficients are OLS of ``y - xb`` on the controls.

Two classes of ``moments.projected`` do the projections without forming any dummies. A ``Projected``
holds y and x; its ``explained`` multiplies by H, and its ``on_instruments.residual`` by M. Its
``DiagonalBlocks`` are the diagonal blocks: their ``explained`` multiplies by the H_cc, and their
``on_instruments.apply`` by a function of the ``I - M_cc``.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from momentreg.applicability import never_applies
from momentreg.checks import choice, flag
from momentreg.errors import IdentificationError, NotApplicableError, OptionError
from momentreg.estimators.base import Estimator
from momentreg.estimators.estimate import Estimate, FittedProblem, Null, Profile, Score
from momentreg.estimators.influence import Influence
from momentreg.estimators.problem import Problem
from momentreg.moments.projected import DiagonalBlocks, Projected
from momentreg.numerics.arrays import Array, scale_rows, times
from momentreg.numerics.leverage.blocks import is_one, power_of_one_minus

_NO_CRITERION = (
    "UJIVE has no criterion to base this test on. Use wald_test(), j_test(), or kind='jar' in "
    "weak_iv_test() and conf_set()."
)
# f and x count as uncorrelated if the cosine of their angle is at most this in absolute value.
_UNCORRELATED = 1e-12


@dataclass(frozen=True)
class UjiveState:
    """What a UJIVE estimate keeps as its ``state``. Below, ``e = y - xb``.

    Attributes
    ----------
    equation : Projected
        The equation with its controls partialled out.
    left_out : {"row", "cluster"}
        What each first stage leaves out.
    slope : float
        The estimate b.
    slope_influence : Array
        Its influence on each row, ``f_i e_i / f'x``, if x has the same effect on everyone.
    first_stage_influence : Array
        What the first stage's noise adds if the effects differ: ``(He - ML'e)_i (Mx)_i / f'x``.
    """

    equation: Projected
    left_out: str
    slope: float
    slope_influence: Array
    first_stage_influence: Array


class Ujive(Estimator):
    """IV with the leave-out first stage f as the instrument.

    ``leave_out`` is "row" or "cluster". By default it is the cluster, if the fit has clusters. With
    ``partial=False``, b is computed from y and x as given, without partialling out the controls,
    as R's ManyIV does.
    """

    label = "UJIVE"
    instruments = "coded"
    zeroes_moments = False
    needs_lags = False
    allows_many = True
    reweights = False
    why_no_reweighting = (
        "Its first stage already leaves rows out, so it cannot be refitted on resampled rows. Use "
        "its own standard errors, with cluster= if the rows are grouped, or weak_iv_test() with "
        "kind='jar'."
    )

    def __init__(self, leave_out: str | None = None, partial: bool = True) -> None:
        self.leave_out = choice(leave_out, ("cluster", "row"), "leave_out") if leave_out else None
        self.partial = flag(partial, "partial")

    def prepared(self, problem: Problem) -> Estimator:
        """Refuse the unadjusted covariance, and clusters that do not suit ``leave_out``."""
        if problem.homoskedastic:
            raise NotApplicableError(
                "UJIVE has no unadjusted covariance. Use cov_type='robust', or 'liml' with "
                "cov_type='bekker'."
            )
        n_dimensions = len(problem.dependence.clusters)
        if self.leave_out == "cluster" and n_dimensions == 0:
            raise OptionError("leave_out='cluster' needs the groups. Pass cluster='column'.")
        if n_dimensions > 1 and self.leave_out != "row":
            raise NotApplicableError(
                f"UJIVE leaves out clusters of one dimension, but cluster= gives {n_dimensions}. "
                "Cluster on one variable, or pass leave_out='row'."
            )
        return self

    def fit(self, problem: Problem, warm: Estimate | None = None) -> Estimate:
        """The closed form ``b = f'y / f'x``. It is never refitted, so ``warm`` is not used."""
        # The equation's columns as given, with factors among the instruments kept as codes.
        coded = problem.source.coded_instruments
        assert coded is not None
        equation = Projected(problem.source, self.label)
        clusters = problem.dependence.clusters
        left_out = "cluster" if clusters and self.leave_out != "row" else "row"
        blocks = equation.diagonal_blocks(clusters[0] if left_out == "cluster" else None)
        if blocks.n_lone_instruments > 0:
            raise IdentificationError(
                "An instrument lives in one cluster: "
                f"{coded.name(_lone_row(equation, blocks))}. UJIVE predicts each cluster from the "
                "other clusters, which say nothing about that instrument. Pass leave_out='row', "
                "or cluster on groups that cut across the instruments."
            )

        # As x is already partialled, Hx is x - Mx.
        mx = equation.on_instruments.residual(equation.x)
        f = equation.x - mx - blocks.explained(_times_inverse_blocks(blocks, mx))
        if self.partial:
            y, x = equation.y, equation.x
        else:
            y, x = coded.response, coded.regressors[equation.position]
        denominator = f @ x
        if not abs(denominator) > _UNCORRELATED * np.linalg.norm(f) * np.linalg.norm(x) > 0:
            raise IdentificationError(
                "The leave-out first stage is uncorrelated with the regressor. Add instruments."
            )
        slope = float(f @ y / denominator)

        e = y - slope * x
        le = _times_inverse_blocks(blocks, blocks.explained(e))  # L'e
        mle = equation.on_instruments.residual(le)
        state = UjiveState(
            equation,
            left_out,
            slope,
            # This residual is partialled even with partial=False.
            slope_influence=f * (equation.y - slope * equation.x) / denominator,
            first_stage_influence=(equation.explained(e) - mle) * mx / denominator,
        )
        # Theta, with the controls fitted by OLS, is a linear function of the slope.
        return Estimate(equation.origin + slope * equation.direction, state)

    def conventional(self, problem: Problem, estimate: Estimate) -> Influence:
        """The influence rows if x has the same effect on everyone."""
        state = estimate.state
        return lambda _: _influence_on_theta(state, state.slope_influence)

    def robust(self, problem: Problem, estimate: Estimate) -> Influence:
        """The influence rows if the effect of x varies. They are not derivatives in the mass."""
        state = estimate.state
        return lambda _: _influence_on_theta(
            state, state.slope_influence + state.first_stage_influence
        )

    def projected(self, solved: FittedProblem, what: str) -> Projected:
        """The partialled equation that ``fit`` made, for the tests to use again."""
        return solved.estimate.state.equation

    @never_applies
    def ratio(self, solved: FittedProblem) -> Profile:
        """Refuse, as there is no criterion whose rise could be tested."""
        raise NotApplicableError(_NO_CRITERION)

    @never_applies
    def score(self, solved: FittedProblem, fixed: Null, shifts: Array, matched: bool) -> Score:
        """Refuse, as there is no criterion whose gradient could be tested."""
        raise NotApplicableError(_NO_CRITERION)

    def details(self, estimate: Estimate) -> list[str]:
        """What each first stage leaves out, as the summary prints it after the label."""
        details = [f"leaving out each {estimate.state.left_out}"]
        if not self.partial:
            details.append("partial=False")
        return details

    def limits(self, problem: Problem, estimate: Estimate) -> list[str]:
        """A note on the bias that remains if rows are correlated, but only one is left out."""
        if problem.dependence.independent or estimate.state.left_out == "cluster":
            return []
        return [
            "The first stage leaves out one row at a time, but the standard errors allow rows to "
            "be correlated. If correlated rows share an instrument, the estimate is biased "
            "towards OLS."
        ]


def _times_inverse_blocks(blocks: DiagonalBlocks, column: Array) -> Array:
    """Multiply the entries of each row or cluster c by the pseudo-inverse ``M_cc^+``."""
    return blocks.on_instruments.apply(power_of_one_minus(-1), column)


def _influence_on_theta(state: UjiveState, slope_influence: Array) -> Array:
    """The (n, k) influence rows of all parameters, given those of the slope b.

    A row moves the controls' coefficients directly, as in OLS at a fixed b, and also through b.
    """
    equation = state.equation
    residual = equation.y - state.slope * equation.x
    # ``equation.slope`` is the residual's derivative in theta, and is not b. ``control_response``
    # turns its products with a residual into the change in theta that fits the controls to it.
    at_fixed_slope = scale_rows(times(equation.slope, equation.control_response), residual)
    return at_fixed_slope + np.outer(equation.direction, slope_influence).T


def _lone_row(equation: Projected, blocks: DiagonalBlocks) -> int:
    """A row of some instrument that is nonzero in only one cluster, so that an error can name it.

    Such an instrument has the eigenvalue one in its cluster's block of the projection on all
    instruments, but not in that of the one on the controls alone. Projecting an arbitrary
    column on those eigenvectors shows which rows they touch.
    """
    probe = np.cos(np.arange(len(equation.x)) ** 1.5)
    on_all_lone = blocks.on_instruments.apply(is_one, probe)
    on_lone_controls = blocks.on_controls.apply(is_one, probe)
    return int(np.abs(on_all_lone - on_lone_controls).argmax())
