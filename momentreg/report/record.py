"""``Record``: everything that a report says about a fit, as plain values.

Summaries, comparisons and the saved file are all made from the record, and never from the fit. So
each statistic is computed once, all reports agree, and a result that was loaded from a file can be
shown without its data. The names of the fields of both classes here are the keys of that file.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from momentreg.inference.outcomes import HypothesisTest
from momentreg.numerics.arrays import Array
from momentreg.report.coefficients import estimates_frame


@dataclass(frozen=True)
class WaldRules:
    """What a Wald test of a loaded result must know, apart from the covariance.

    Attributes
    ----------
    rank : int
        The most restrictions that can be tested jointly. With few clusters, for example, the
        covariance of any more is singular.
    units : str
        What limits the rank, in words for a message, such as "12 clusters".
    hotelling : bool
        Whether Wald statistics follow Hotelling's T-squared distribution, in place of the usual F.
    """

    rank: int = 0
    units: str = ""
    hotelling: bool = False


@dataclass(frozen=True)
class Record:
    """The estimates of a fit with k parameters, and the statistics and words that describe it.

    It holds no rows of data and no code. None, or an empty value, means that a field does not
    apply to this fit or is not known.

    Attributes
    ----------
    names : tuple of str
        The parameters. In a system a name may start with its equation, as "demand:price" does.
    params : array of k
        The estimates.
    covariance : array, k x k
        The covariance of the estimates.
    df_denom : int, array of k, or None
        The degrees of freedom of all t ratios, or of each one; None for the normal distribution.
    wald : WaldRules
        The limit and the distribution of joint tests.
    nobs, df_resid : int or None
        The number of observations, and the residual degrees of freedom.
    converged : bool
        False if the search failed, so that ``params`` is only its last iterate.
    method, cov_type : str
        The estimator and the covariance, by the names that ``fit`` takes.
    estimator, cov_label : str
        Short labels of the same two, for the footer of a comparison. ``facts`` has the long ones.
    response : str
        The dependent variable. Those of a system are joined by ", ".
    equations : tuple of str
        In a system, the labels that go before the parameters' names.
    weighted : bool or None
        Whether the fit has sampling weights.
    absorbed : tuple of str
        The factors whose fixed effects are taken out.
    clusters : tuple of (str, int)
        Each cluster variable, with its number of clusters.
    counts : tuple of (str, int)
        Labelled counts that describe this kind of model, such as its number of instruments.
    rsquared, rsquared_adj, rsquared_within : float or None
        The plain, adjusted and within R-squared of a single equation.
    overidentification, first_stage : HypothesisTest or None
        The tests that the instruments are valid, and of their strength.
    tests : tuple of (str, HypothesisTest)
        The summary's other tests, each with its label.
    moments : tuple of (str, tuple of float)
        For a model that matches moments of the data, each moment's name and six numbers: its value
        in the data and in the model, their gap, and the gap's standard error, ratio and p-value.
    folded : tuple of str
        The parameters that the summary's table leaves out, such as time effects.
    facts : tuple of (str, str)
        The label and the text of each line above the summary's table.
    notes : tuple of str
        The sentences below that table.
    cautions : tuple of str
        Sentences on why the p-values may be wrong, which follow the notes.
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

    def split_name(self, name: str) -> tuple[str, str]:
        """A parameter's equation and the rest of its name: "demand:x" gives ("demand", "x").

        The equation is empty if the name starts with none. If several fit, the longest is taken.
        """
        candidates = [equation for equation in self.equations if name.startswith(f"{equation}:")]
        equation = max(candidates, key=len, default="")
        if not equation:
            return "", name
        return equation, name.removeprefix(f"{equation}:")

    def frame(self, alpha: float) -> pd.DataFrame:
        """The estimates with their standard errors, t tests and ``1 - alpha`` intervals."""
        std_errors = np.sqrt(np.maximum(self.covariance.diagonal(), 0.0))
        return estimates_frame(self.names, self.params, std_errors, alpha, self.df_denom)
