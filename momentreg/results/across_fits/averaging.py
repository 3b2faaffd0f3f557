"""Shi's averaging estimator, labelled."""

from __future__ import annotations

import html
import textwrap
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from momentreg.checks import choice, count, flag, number, position, several
from momentreg.errors import OptionError
from momentreg.estimators.estimate import converged
from momentreg.fitting.fit import Fit
from momentreg.fitting.guard import explained
from momentreg.inference import averaging
from momentreg.inference.cautions.pvalues import WALD
from momentreg.numerics.arrays import Array
from momentreg.numerics.distributions import critical_ratio
from momentreg.report.coefficients import COLUMNS, decimals
from momentreg.report.comparison import Entry
from momentreg.report.grid import Grid, figure
from momentreg.report.of_fit.labels import brief_estimator_label
from momentreg.report.record import Record
from momentreg.report.table import Summary
from momentreg.results.base import Derived, fit_of
from momentreg.results.results import Results

_ASSUMES_RESTRICTION = (
    "Caution: The restricted fit has no influence rows that allow its moments to be false, so the "
    "weight and the intervals may be wrong if they are. Pass cov='bootstrap' to average()."
)
_TWO_STEP = (
    "The intervals are two-step. Those of conf_int(kind='naive') are shorter, but cover too rarely "
    "if the restriction is slightly wrong."
)
_NAIVE = (
    "Caution: The naive intervals ignore the bias of the restricted fit, so they cover too rarely "
    "if the restriction is slightly wrong. Use kind='two-step'."
)


class _NotedFrame(pd.DataFrame):
    """A frame that prints its ``attrs["note"]`` below its numbers, also after rounding."""

    @property
    def _constructor(self) -> type[_NotedFrame]:
        return _NotedFrame

    def __repr__(self) -> str:
        note = textwrap.fill(self.attrs.get("note", ""), 80)
        return f"{super().__repr__()}\n{note}".rstrip("\n")

    def _repr_html_(self) -> str | None:
        table = super()._repr_html_()
        return table and f"{table}<p>{html.escape(self.attrs.get('note', ''))}</p>"


class AverageResults(Derived):
    """The outcome of ``average``.

    Attributes
    ----------
    params : pandas.Series
        The averaged estimates.
    weight : float
        The weight on the restricted fit, between 0 and 1.
    raw_weight : float
        The weight before clipping and guarding.
    dominance : float
        Shi's ratio. At 4 or more, the average has lower large-sample risk than the robust fit
        however wrong the restriction is.
    note : str
        The cautions on the robust fit, whose covariance the intervals rest on; and a caution if
        the restricted fit's covariance had to assume that the restriction holds.
    """

    def __init__(
        self,
        mixture: averaging.Mixture,
        names: list[str],
        facts: list[tuple[str, str]],
        note: Callable[[], str],
        record: Callable[[], Record],
    ) -> None:
        self.note, self._of_fit = note, record
        self._mixture, self._facts = mixture, facts
        self.params = pd.Series(mixture.estimate, names, name="params")
        self.weight, self.raw_weight = (
            float(mixture.weight(mixture.gap)),
            float(mixture.raw_weight(mixture.gap)),
        )
        self.dominance = mixture.dominance()

    def conf_int(self, alpha: float = 0.05, kind: str = "two-step", seed: Any = 0) -> pd.DataFrame:
        """Confidence intervals.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.
        kind : {"two-step", "naive"}
            The two-step interval allows for the restricted fit's bias and the random weight. The
            naive one ignores both, and covers too rarely when the restriction is slightly wrong.
            Its frame prints that caution below the numbers.
        seed : int
            Seeds the simulated quantiles of the two-step interval.

        Returns
        -------
        pandas.DataFrame
            Columns ``lower`` and ``upper``. Its ``attrs["note"]`` holds their cautions.
        """
        alpha, mixture = number(alpha, "alpha", 0, 1), self._mixture
        note = self.note
        kind = choice(kind, ("two-step", "naive"), "kind of interval")
        if kind == "naive":
            note = f"{note} {_NAIVE}".strip()
            half = critical_ratio(alpha) * mixture.naive_errors()
            lower, upper = mixture.estimate - half, mixture.estimate + half
        else:
            lower, upper = mixture.two_step(alpha, seed)
        frame = _NotedFrame if kind == "naive" else pd.DataFrame
        limits = frame({"lower": lower, "upper": upper}, index=self.params.index)
        limits.attrs["note"] = note
        return limits

    def _entry(self) -> Entry:
        own, size = self._of_fit(), len(self.params)
        shared = ("nobs", "cov_label", "response", "absorbed", "clusters")
        record = Record(
            tuple(self.params.index),
            self.params.to_numpy(),
            np.full((size, size), np.nan),
            estimator="Average",
            cautions=self._cautions(),
            **{name: getattr(own, name) for name in shared},
        )

        def frame(alpha: float) -> pd.DataFrame:
            return self.conf_int(alpha).assign(estimate=self.params).reindex(columns=COLUMNS)

        note = (
            f"An average, with weight {self.weight:.3f} on the restricted fit. It has no standard "
            "errors, so its two-step intervals stand in brackets."
        )
        return Entry(record, frame, note, has_errors=False)

    def summary(self, alpha: float = 0.05, digits: int | None = None) -> Summary:
        """Both estimates, their average with its two-step interval, and the weight."""
        mixture = self._mixture
        values = np.column_stack(
            [mixture.robust, mixture.restricted, mixture.estimate, self.conf_int(alpha)]
        )
        rows = [
            [name, *(figure(value, decimals(error, digits)) for value in row)]
            for name, row, error in zip(self.params.index, values, mixture.naive_errors())
        ]
        guard = "; the guard set it to zero" if mixture.guarded else ""
        verdict = (
            "dominance holds" if self.dominance >= 4 else "below 4, so dominance is not guaranteed"
        )
        facts = [
            *self._facts,
            (
                "Weight",
                f"{self.weight:.4f} on the restricted fit (raw weight "
                f"{self.raw_weight:.4f}{guard})",
            ),
            ("Dominance", f"trace / largest eigenvalue = {figure(self.dominance, 2)}; {verdict}"),
        ]
        header = ["", "robust", "restricted", "average", f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]
        return Summary(
            Grid(
                header,
                [rows],
                "Averaging estimator",
                facts,
                [_TWO_STEP, *filter(None, [self.note])],
            )
        )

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
    """Average a robust fit with a more precise one that may be biased.

    Parameters
    ----------
    robust, restricted : Results
        Two fits on the same rows, with the same clusters if any.
    params : list of str, optional
        The parameters to average. By default, all that the fits share.
    loss : array_like or "prediction", optional
        The matrix of the quadratic loss; the identity by default. ``"prediction"`` is the
        second-moment matrix of the averaged regressors, after the rest of the robust fit has been
        partialled out: its other regressors, absorbed effects and smooth terms.
    cov : {"influence", "bootstrap"}
        Where the joint covariance of the two estimates comes from. Both allow the restriction
        to be false: the restricted fit gives the influence rows of ``misspecified=True``, whether
        or not it was fitted with that option. If it has none, the result's ``note`` says so.
    guard : bool
        Give the restricted fit no weight unless it is more precise in every direction.
    reps, truncate, seed, n_jobs : optional
        For ``cov="bootstrap"``: the number of draws (200), whether to clip each deviation at the
        size of its estimate as Shao does, the seed, and the number of processes.

    Returns
    -------
    AverageResults
    """
    if not isinstance(robust, Results) or not isinstance(restricted, Results):
        raise OptionError("average takes two fitted results.")
    fits = (fit_of(robust), fit_of(restricted))
    for fit in fits:
        converged(fit.estimate, "fit")
    averaging.require_comparable(*fits)
    shared = [name for name in fits[0].names if name in fits[1].names]
    chosen = shared if params is None else several(params)
    names = list(
        dict.fromkeys(shared[position(name, shared, "shared parameter")] for name in chosen)
    )
    if not names:
        raise OptionError(
            "The fits share no parameter to average. Give the parameters the same names."
        )
    first, second = ([fit.names.index(name) for name in names] for fit in fits)
    matrix = _loss(loss, fits, names)
    caution = ""
    with explained(fits[0].built):
        if choice(cov, ("influence", "bootstrap"), "cov") == "bootstrap":
            draws = count(200 if reps is None else reps, "reps", 2)
            joint = averaging.joint_from_bootstrap(
                fits, (first, second), draws, seed, n_jobs, flag(truncate, "truncate")
            )
            source = f"{draws} bootstrap draws" + (", truncated" if truncate else "")
        elif reps is not None or truncate or seed is not None or n_jobs != 1:
            raise OptionError("reps, truncate, seed and n_jobs belong to cov='bootstrap'.")
        else:
            joint, source = averaging.joint_from_influence(fits, (first, second)), "influence rows"
            if not averaging.allows_false_moments(fits[1]):
                caution = _ASSUMES_RESTRICTION
    mixture = averaging.Mixture(
        fits[0].params[first], fits[1].params[second], joint, matrix, flag(guard, "guard")
    )
    facts = [
        ("Robust fit", brief_estimator_label(fits[0])),
        ("Restricted fit", brief_estimator_label(fits[1])),
        ("Observations", f"{fits[0].n:,}"),
        ("Covariance", f"{source}, clustered" if fits[0].cluster_counts else source),
    ]
    note = robust._note(WALD, own=caution)
    return AverageResults(mixture, names, facts, note, lambda: robust._record)


def _loss(loss: Any, fits: tuple[Fit, Fit], names: list[str]) -> Array:
    if loss is None:
        return np.eye(len(names))
    if isinstance(loss, str):
        choice(loss, ("prediction",), "loss")
        return averaging.prediction_loss(fits, names)
    try:
        matrix = np.atleast_2d(
            np.asarray(
                loss.loc[names, names] if isinstance(loss, pd.DataFrame) else loss, dtype=float
            )
        )
        values = np.linalg.eigvalsh(matrix)
        if (
            matrix.shape == (len(names),) * 2
            and np.allclose(matrix, matrix.T)
            and values[0] >= -1e-12 * values[-1] < 0
        ):
            return matrix
    except (KeyError, TypeError, ValueError):
        pass
    raise OptionError(
        f"loss must be 'prediction' or a symmetric, positive semi-definite matrix for {names}."
    )
