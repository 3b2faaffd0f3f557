"""``average``, which combines a robust fit with a more precise one that may be biased.

This is Shi's averaging estimator. The *robust* fit is consistent. The *restricted* fit adds a
restriction, such as that a regressor is exogenous, which makes it more precise but may be false.
The average is ``(1 - w) robust + w restricted``. The weight w is estimated so as to minimise the
expected quadratic loss ``e'Le``, where e is the average's error and L is the *loss matrix*.

``inference.averaging`` does the arithmetic. Its ``Mixture`` holds the two estimates, their joint
covariance and L, and gives the weight and the intervals. This module checks the user's arguments,
and labels and prints the outcome.
"""

from __future__ import annotations

import html
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from momentreg.calls import wrap_prose
from momentreg.checks import choice, count, flag, number, position, several
from momentreg.errors import OptionError
from momentreg.estimators.estimate import require_converged
from momentreg.fitting.fit import Fit
from momentreg.fitting.guard import guarded
from momentreg.inference import averaging
from momentreg.inference.cautions.pvalues import PValue
from momentreg.inference.outcomes import Note, note_of
from momentreg.numerics.arrays import Array
from momentreg.numerics.distributions import critical_ratio
from momentreg.report.coefficients import COLUMNS, decimal_places
from momentreg.report.comparison import Entry
from momentreg.report.grid import Grid, format_number
from momentreg.report.of_fit.labels import brief_estimator_label
from momentreg.report.record import Record
from momentreg.report.table import Summary
from momentreg.results.base import fit_of
from momentreg.results.comparable import ComparableOutcome
from momentreg.results.results import Results

# If Shi's ratio is at least this, the average has a lower large-sample risk than the robust fit.
_DOMINATES = 4
# The number of draws for cov="bootstrap", unless the user gives one.
_DEFAULT_REPS = 200
# A negative eigenvalue of a loss matrix counts as rounding, up to this share of the largest one.
_ROUNDING = 1e-12

_ASSUMES_RESTRICTION = (
    "The restricted fit's method has no covariance that allows its moments to be false, so the "
    "weight and the intervals may be wrong if they are. Pass cov='bootstrap' to average()."
)
_TWO_STEP_NOTE = (
    "The intervals are two-step: they allow for the bias of the restricted fit. Those of "
    "conf_int(kind='naive') are shorter, but cover too rarely if the restriction is slightly wrong."
)
_NAIVE_CAUTION = (
    "The naive intervals ignore the bias of the restricted fit, so they cover too rarely if the "
    "restriction is slightly wrong. Use conf_int(kind='two-step')."
)


class _NotedFrame(pd.DataFrame):
    """A frame that prints its ``attrs["note"]`` below its numbers."""

    @property
    def _constructor(self) -> type[_NotedFrame]:
        """The class that pandas gives to a derived frame, so that the note survives ``round()``."""
        return _NotedFrame

    def __repr__(self) -> str:
        note = "\n".join(wrap_prose(self.attrs.get("note", ""), 80))
        return f"{super().__repr__()}\n{note}".rstrip("\n")

    def _repr_html_(self) -> str | None:
        table = super()._repr_html_()
        if not table:
            return table  # The user has turned off pandas' HTML.
        return f"{table}<p>{html.escape(self.attrs.get('note', ''))}</p>"


class AverageResults(ComparableOutcome):
    """A weighted average of a robust and a restricted fit. ``average`` returns it.

    It has confidence intervals, but no standard errors.

    Attributes
    ----------
    params : pandas.Series
        The averaged estimates.
    weight : float
        The weight on the restricted fit, between 0 and 1.
    raw_weight : float
        The estimated weight before it was clipped to that range, and before ``guard`` applied.
    dominance : float
        Shi's ratio. If it is 4 or more, the average has a lower large-sample risk than the robust
        fit, however wrong the restriction is.
    note : str
        The cautions on the robust fit, since the intervals rest on its covariance. There is one
        more if the restricted fit's covariance had to assume that the restriction holds.
    """

    def __init__(
        self,
        mixture: averaging.Mixture,
        names: list[str],
        facts: list[tuple[str, str]],
        note: Callable[[], Note],
        record_of_fit: Callable[[], Record],
    ) -> None:
        super().__init__(note, record_of_fit)
        self._mixture = mixture
        self._facts = facts  # The labelled lines at the head of the summary.
        self.params = pd.Series(mixture.estimate, names, name="params")
        # The weight is a function of the ``gap``: the restricted estimate less the robust one.
        self.weight = float(mixture.weight(mixture.gap))
        self.raw_weight = float(mixture.raw_weight(mixture.gap))
        self.dominance = mixture.dominance()

    def conf_int(self, alpha: float = 0.05, kind: str = "two-step", seed: Any = 0) -> pd.DataFrame:
        """Return a confidence interval for each averaged parameter.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.
        kind : {"two-step", "naive"}
            The two-step interval allows for the bias of the restricted fit, and for the weight
            being estimated. The naive one ignores both, and covers too rarely if the restriction
            is slightly wrong. Its frame prints that caution below the numbers.
        seed : int
            The seed for the simulation behind the two-step interval.

        Returns
        -------
        pandas.DataFrame
            A row for each parameter, with the columns ``lower`` and ``upper``. Its
            ``attrs["note"]`` holds the cautions on these intervals.
        """
        alpha = number(alpha, "alpha", 0, 1)
        mixture = self._mixture
        note = self.note
        if choice(kind, ("two-step", "naive"), "kind of interval") == "naive":
            note = str(Note(cautions=(*note_of(self).cautions, _NAIVE_CAUTION)))
            half_width = critical_ratio(alpha) * mixture.naive_errors()
            lower, upper = mixture.estimate - half_width, mixture.estimate + half_width
            limits = _NotedFrame({"lower": lower, "upper": upper}, index=self.params.index)
        else:
            lower, upper = mixture.two_step(alpha, seed)
            limits = pd.DataFrame({"lower": lower, "upper": upper}, index=self.params.index)
        limits.attrs["note"] = note
        return limits

    def _entry(self) -> Entry:
        """The average's column in ``compare``: intervals only, over the robust fit's footer."""
        robust = self._record_of_fit()
        n_params = len(self.params)
        record = Record(
            names=tuple(self.params.index),
            params=self.params.to_numpy(),
            covariance=np.full((n_params, n_params), np.nan),
            estimator="Average",
            cautions=self._cautions(),
            nobs=robust.nobs,
            cov_label=robust.cov_label,
            response=robust.response,
            absorbed=robust.absorbed,
            clusters=robust.clusters,
        )

        def coefficient_table(alpha: float) -> pd.DataFrame:
            # The columns of the standard errors and tests are filled with NaN.
            return self.conf_int(alpha).assign(estimate=self.params).reindex(columns=COLUMNS)

        note = (
            f"An average, with weight {self.weight:.3f} on the restricted fit. It has no standard "
            "errors, so the brackets show its two-step confidence intervals."
        )
        return Entry(record, coefficient_table, note, has_errors=False)

    def summary(self, alpha: float = 0.05, digits: int | None = None) -> Summary:
        """Return a table of both estimates, their average with its interval, and the weight.

        Parameters
        ----------
        alpha : float
            One minus the confidence level of the two-step intervals.
        digits : int, optional
            The number of decimal places. By default there are four, or more on a line whose
            estimate is precise enough to need them.

        Returns
        -------
        Summary
        """
        mixture = self._mixture
        columns = [mixture.robust, mixture.restricted, mixture.estimate, self.conf_int(alpha)]
        table = np.column_stack(columns)
        lines = []
        for name, values, error in zip(self.params.index, table, mixture.naive_errors()):
            places = decimal_places(error, digits)
            lines.append([name, *(format_number(value, places) for value in values)])
        facts = [
            *self._facts,
            ("Weight", self._describe_weight()),
            ("Dominance", self._describe_dominance()),
        ]
        header = ["", "robust", "restricted", "average", f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]
        notes = [_TWO_STEP_NOTE]
        if self.note:
            notes.append(self.note)
        return Summary(Grid(header, [lines], "Averaging estimator", facts, notes))

    def _describe_weight(self) -> str:
        guard = "; guard=True set it to zero" if self._mixture.guarded else ""
        return f"{self.weight:.4f} on the restricted fit (raw weight {self.raw_weight:.4f}{guard})"

    def _describe_dominance(self) -> str:
        if self.dominance >= _DOMINATES:
            verdict = "dominance holds"
        else:
            verdict = "below 4, so dominance is not guaranteed"
        return f"trace / largest eigenvalue = {format_number(self.dominance, 2)}; {verdict}"

    def __repr__(self) -> str:
        return self.summary().as_text()

    def _repr_html_(self) -> str:
        return self.summary().as_html()


def average(
    robust: Results,
    restricted: Results,
    *,
    params: Sequence[str] | None = None,
    loss: Any = None,
    cov: str = "influence",
    guard: bool = False,
    reps: int | None = None,
    truncate: bool = False,
    seed: Any = None,
    n_jobs: int = 1,
) -> AverageResults:
    """Average a robust fit with a more precise one that may be biased, by Shi's method.

    The weight is estimated so as to minimise the expected quadratic loss. The more the two fits
    disagree, the less weight the restricted one gets.

    Parameters
    ----------
    robust : Results
        A fit that is consistent whether or not the restriction holds.
    restricted : Results
        A fit that imposes the restriction. It must use the same rows, and the same clusters if any.
    params : list of str, optional
        The parameters to average. By default, all that the two fits share are averaged.
    loss : array_like or "prediction", optional
        The matrix of the quadratic loss, which is the identity by default. ``"prediction"`` is the
        second-moment matrix of the averaged regressors, after the rest of the robust fit has been
        partialled out: its other regressors, absorbed effects and smooth terms.
    cov : {"influence", "bootstrap"}
        Where the joint covariance of the two estimates comes from. Both allow the restriction to
        be false. For that, the restricted fit gives the influence rows of ``misspecified=True``,
        whether or not it was fitted with that option. If it has none, the result's ``note`` says
        so.
    guard : bool
        If True, the restricted fit gets no weight unless it is more precise in every direction.
    reps : int, optional
        For ``cov="bootstrap"``, the number of draws. The default is 200.
    truncate : bool
        For ``cov="bootstrap"``, whether to clip each draw's deviation at the size of the estimate,
        as Shao does.
    seed : int or numpy.random.Generator, optional
        For ``cov="bootstrap"``, makes the result repeatable.
    n_jobs : int
        For ``cov="bootstrap"``, the number of processes; -1 uses all cores.

    Returns
    -------
    AverageResults
        The averaged estimates, the weight, and confidence intervals.
    """
    if not isinstance(robust, Results) or not isinstance(restricted, Results):
        raise OptionError(
            "average takes two fitted results, the robust one first. They must come from fit(), "
            "since a loaded result has no data."
        )
    robust_fit, restricted_fit = fit_of(robust), fit_of(restricted)
    fits = (robust_fit, restricted_fit)
    for fit in fits:
        require_converged(fit.estimate, "fit")
    averaging.require_comparable(robust_fit, restricted_fit)
    names = _names_to_average(robust_fit, restricted_fit, params)
    in_robust = [robust_fit.names.index(name) for name in names]
    in_restricted = [restricted_fit.names.index(name) for name in names]
    loss_matrix = _loss_matrix(loss, fits, names)

    cautions: tuple[str, ...] = ()
    with guarded(robust_fit.built):
        if choice(cov, ("influence", "bootstrap"), "cov") == "bootstrap":
            n_draws = count(_DEFAULT_REPS if reps is None else reps, "reps", 2)
            joint_covariance = averaging.joint_from_bootstrap(
                fits, (in_robust, in_restricted), n_draws, seed, n_jobs, flag(truncate, "truncate")
            )
            covariance_label = f"{n_draws} bootstrap draws"
            if truncate:
                covariance_label += ", truncated"
        else:
            if reps is not None or truncate or seed is not None or n_jobs != 1:
                raise OptionError(
                    "reps, truncate, seed and n_jobs apply only with cov='bootstrap'. Add that "
                    "option, or leave them out."
                )
            joint_covariance = averaging.joint_from_influence(fits, (in_robust, in_restricted))
            covariance_label = "influence rows"
            if not averaging.allows_false_moments(restricted_fit):
                cautions = (_ASSUMES_RESTRICTION,)

    mixture = averaging.Mixture(
        robust=robust_fit.params[in_robust],
        restricted=restricted_fit.params[in_restricted],
        joint=joint_covariance,
        loss=loss_matrix,
        guard=flag(guard, "guard"),
    )
    facts = _facts(robust_fit, restricted_fit, covariance_label)
    note = robust._lazy_note(PValue.WALD, opening=Note(cautions=cautions))
    return AverageResults(mixture, names, facts, note, record_of_fit=lambda: robust._record)


def _facts(robust: Fit, restricted: Fit, covariance_label: str) -> list[tuple[str, str]]:
    """The labelled lines at the head of an average's summary."""
    if robust.cluster_counts:
        covariance_label += ", clustered"
    return [
        ("Robust fit", brief_estimator_label(robust)),
        ("Restricted fit", brief_estimator_label(restricted)),
        ("Observations", f"{robust.n:,}"),
        ("Covariance", covariance_label),
    ]


def _names_to_average(robust: Fit, restricted: Fit, params: Sequence[str] | None) -> list[str]:
    """Check ``params``, and return those names without repeats, or else all that the fits share."""
    shared = [name for name in robust.names if name in restricted.names]
    asked = shared if params is None else several(params)
    names = [shared[position(name, shared, "shared parameter")] for name in asked]
    if not names:
        raise OptionError(
            "The fits share no parameter to average. Give the parameters the same names."
        )
    return list(dict.fromkeys(names))


def _loss_matrix(loss: Any, fits: tuple[Fit, Fit], names: list[str]) -> Array:
    """Check ``loss``, and return its matrix, with a row and a column for each of the ``names``."""
    if loss is None:
        return np.eye(len(names))
    if isinstance(loss, str):
        choice(loss, ("prediction",), "loss")
        return averaging.prediction_loss(fits, names)
    try:
        ordered = loss.loc[names, names] if isinstance(loss, pd.DataFrame) else loss
        matrix = np.atleast_2d(np.asarray(ordered, dtype=float))
        if matrix.shape == (len(names), len(names)) and _is_valid_loss(matrix):
            return matrix
    except (KeyError, TypeError, ValueError):
        pass  # It lacks some of the names, or does not hold numbers.
    raise OptionError(
        f"loss must be 'prediction' or a symmetric, positive semi-definite matrix for {names}."
    )


def _is_valid_loss(matrix: Array) -> bool:
    """Whether a square matrix is symmetric and positive semi-definite, and is not zero."""
    eigenvalues = np.linalg.eigvalsh(matrix)
    smallest, largest = eigenvalues[0], eigenvalues[-1]
    return np.allclose(matrix, matrix.T) and largest > 0 and smallest >= -_ROUNDING * largest
