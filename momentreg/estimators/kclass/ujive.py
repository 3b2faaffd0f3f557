"""Kolesar's (2013) unbiased jackknife IV estimator."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from momentreg.checks import choice, flag
from momentreg.errors import IdentificationError, NotApplicableError, OptionError
from momentreg.estimators.base import Estimator
from momentreg.estimators.estimate import Estimate, FittedProblem, Null, Profile, Score
from momentreg.estimators.influence import Influence
from momentreg.estimators.problem import Problem
from momentreg.moments.projected import OwnTerms, Projected
from momentreg.numerics.arrays import Array, scaled, times
from momentreg.numerics.leverage.blocks import is_one, power_of_rest

_NO_CRITERION = (
    "UJIVE has no criterion to base this test on. Use wald_test(), j_test(), or kind='jar' in "
    "weak_iv_test() and conf_set()."
)


@dataclass(frozen=True)
class Jackknifed:
    """The slope, and its influence rows for constant effects with what others add to them."""

    projected: Projected
    left_out: str
    slope: float
    rows: Array
    added: Array


class Ujive(Estimator):
    """IV with the instrument ``f = Hx - LMx``, where L has the blocks ``H_cc M_cc^+``.

    H projects on the excluded instruments, and M is what all instruments leave. So f is the first
    stage as fitted without the row, or without its cluster.
    """

    label = "UJIVE"
    instruments = "coded"
    zeroes_moments = False
    needs_lags = False
    allows_many = True
    reweights = False
    why_no_reweighting = (
        "whose first stage already leaves rows out. Use its own standard errors with cluster=, or "
        "weak_iv_test(kind='jar')."
    )

    def __init__(self, leave_out: str | None = None, partial: bool = True) -> None:
        self.leave_out = leave_out and choice(leave_out, ("cluster", "row"), "leave_out")
        self.partial = flag(partial, "partial")

    def prepared(self, problem: Problem) -> Estimator:
        if problem.homoskedastic:
            raise NotApplicableError(
                "UJIVE has no unadjusted covariance. Use cov_type='robust', or 'liml' with "
                "cov_type='bekker'."
            )
        dimensions = len(problem.dependence.clusters)
        if self.leave_out == "cluster" and not dimensions:
            raise OptionError("leave_out='cluster' needs the groups. Pass cluster='column'.")
        if dimensions > 1 and self.leave_out != "row":
            raise NotApplicableError(
                "UJIVE leaves out clusters of one dimension. Give one, or pass leave_out='row'."
            )
        return self

    def fit(self, problem: Problem, warm: Estimate | None = None) -> Estimate:
        coded, clusters = problem.source.coded, problem.dependence.clusters
        assert coded is not None
        equation = Projected(problem.source, self.label)
        own = equation.own_terms(clusters[0] if clusters and self.leave_out != "row" else None)
        if own.lone > 0:
            raise IdentificationError(
                f"An instrument lives in one cluster: {coded.name(_lone_row(equation, own))}. "
                "Without that cluster it has no first stage. Pass leave_out='row', or cluster "
                "on groups that cut across the instruments."
            )
        undo, rest = power_of_rest(-1), equation.large.residual(equation.x)
        f = equation.x - rest - own.explained(own.large.apply(undo, rest))
        y, x = equation.y, equation.x
        if not self.partial:
            y, x = coded.response, coded.regressors[equation.j]
        if not abs(f @ x) > 1e-12 * np.linalg.norm(f) * np.linalg.norm(x) > 0:
            raise IdentificationError(
                "The leave-out first stage is uncorrelated with the regressor. Add instruments."
            )
        slope = float(f @ y / (f @ x))
        e = y - slope * x
        # (He - ML'e) Mx: the first stage's own noise, which matters if effects differ.
        spill = equation.large.residual(own.large.apply(undo, own.explained(e)))
        state = Jackknifed(
            equation,
            "row" if own.codes is None else "cluster",
            slope,
            f * (equation.y - slope * equation.x) / (f @ x),
            (equation.explained(e) - spill) * rest / (f @ x),
        )
        return Estimate(equation.origin + slope * equation.direction, state)

    def conventional(self, problem: Problem, estimate: Estimate) -> Influence:
        return lambda where: _with_controls(estimate.state, estimate.state.rows)

    def robust(self, problem: Problem, estimate: Estimate) -> Influence:
        """These rows allow heterogeneous effects, and are no derivative in the mass."""
        state = estimate.state
        return lambda where: _with_controls(state, state.rows + state.added)

    def projected(self, solved: FittedProblem, what: str) -> Projected:
        return solved.estimate.state.projected

    def ratio(self, solved: FittedProblem) -> Profile:
        raise NotApplicableError(_NO_CRITERION)

    def score(self, solved: FittedProblem, fixed: Null, shifts: Array, matched: bool) -> Score:
        raise NotApplicableError(_NO_CRITERION)

    def details(self, estimate: Estimate) -> list[str]:
        partial = [] if self.partial else ["partial=False"]
        return [f"leaving out each {estimate.state.left_out}", *partial]

    def limits(self, problem: Problem, estimate: Estimate) -> list[str]:
        if problem.dependence.independent or estimate.state.left_out == "cluster":
            return []
        return [
            "The first stage leaves out one row, but these errors allow rows to be correlated. If "
            "correlated rows share an instrument, the estimate is biased towards OLS."
        ]


def _with_controls(state: Jackknifed, rows: Array) -> Array:
    equation = state.projected
    own = scaled(times(equation.slope, equation.response), equation.y - state.slope * equation.x)
    return own + np.outer(equation.direction, rows).T


def _lone_row(equation: Projected, own: OwnTerms) -> int:
    """The row that a cluster's own instruments, and no control, weigh most."""
    probe = np.cos(np.arange(len(equation.x)) ** 1.5)
    return int(np.abs(own.large.apply(is_one, probe) - own.small.apply(is_one, probe)).argmax())
