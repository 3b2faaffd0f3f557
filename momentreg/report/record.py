"""Everything that a report says about a fit, as plain values."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from momentreg.inference.outcomes import HypothesisTest
from momentreg.numerics.arrays import Array
from momentreg.report.coefficients import tidy


@dataclass(frozen=True)
class WaldRules:
    """The most restrictions that its ``units`` can test, and whether Hotelling's law applies."""

    rank: int = 0
    units: str = ""
    hotelling: bool = False


@dataclass(frozen=True)
class Record:
    """It holds no data rows and no code, and rendering it computes no statistic of the data.

    Attributes
    ----------
    df_denom : int, array or None
        The degrees of freedom of t, or of each t; None for normal inference.
    method, cov_type : str
        As given to ``fit``.
    estimator, cov_label, response : str
        Short labels. ``facts`` has the long ones.
    equations : tuple
        The labels that go before the parameters' names, in a system.
    weighted : bool or None
        Whether it has sampling weights, if that is known.
    absorbed : tuple
        The factors whose effects are taken out.
    clusters, counts : tuple
        The number of clusters by dimension, and other numbers that describe this kind of model.
    overidentification, first_stage : HypothesisTest or None
        The headline tests, where they apply.
    tests : tuple
        Those of this kind of model, each after its label.
    moments : tuple
        For data moments, each one's name and its row of the summary's table.
    folded : tuple
        The parameters that the summary's table leaves out.
    facts, notes : tuple
        The labelled lines above a summary's table, and the sentences below it.
    cautions : tuple
        Why its p-values may be wrong.
    """

    names: tuple[str, ...]
    params: Array
    covariance: Array
    df_denom: int | Array | None = None
    wald: WaldRules = WaldRules()
    nobs: int | None = None
    df_resid: int | None = None
    converged: bool = True
    method: str = ""
    estimator: str = ""
    cov_type: str = ""
    cov_label: str = ""
    response: str = ""
    equations: tuple[str, ...] = ()
    weighted: bool | None = None
    absorbed: tuple[str, ...] = ()
    clusters: tuple[tuple[str, int], ...] = ()
    counts: tuple[tuple[str, int], ...] = ()
    rsquared: float | None = None
    rsquared_adj: float | None = None
    rsquared_within: float | None = None
    overidentification: HypothesisTest | None = None
    first_stage: HypothesisTest | None = None
    tests: tuple[tuple[str, HypothesisTest], ...] = ()
    moments: tuple[tuple[str, tuple[float, ...]], ...] = ()
    folded: tuple[str, ...] = ()
    facts: tuple[tuple[str, str], ...] = ()
    notes: tuple[str, ...] = ()
    cautions: tuple[str, ...] = ()

    def split(self, name: str) -> tuple[str, str]:
        """A parameter's equation, or the empty string; and its name there."""
        own = max((e for e in self.equations if name.startswith(f"{e}:")), key=len, default="")
        return own, name[len(own) + bool(own) :]

    def frame(self, alpha: float) -> pd.DataFrame:
        errors = np.sqrt(np.maximum(self.covariance.diagonal(), 0.0))
        return tidy(self.names, self.params, errors, alpha, self.df_denom)
