"""The records that hold a user's choice of covariance.

A ``CovarianceType`` says what one value of ``fit(cov_type=...)`` means; the module ``types`` has
the table of them all. ``CovarianceOptions`` adds the checked settings of one fit. Other code reads
the traits of these records, and never compares a covariance's name, so that a new type cannot be
taken for an old one.

Whether a covariance carries the small-sample correction, such as ``n / (n - k)``, is settled by
``CovarianceOptions.corrected``. Usually it follows ``small=``. Two things overrule that: a type
with a ``fixed_correction``, and the user's ``use_correction`` in ``get_robustcov_results``. They
never meet, since that method refuses ``use_correction`` for such a type.
"""

from __future__ import annotations

import enum
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from momentreg.data.reading.frames import Frame
from momentreg.data.table import Table
from momentreg.formula.terms import Term
from momentreg.models.built import Built
from momentreg.moments.variance.dependence import Dependence
from momentreg.numerics.arrays import Array


class Adjustment(enum.Enum):
    """A way to compute the estimates' covariance other than from their influence rows."""

    #: HC2, HC3 and CR2 scale up the residuals by their leverage.
    LEVERAGE = enum.auto()
    #: CR3 fits the model again without each cluster.
    JACKKNIFE = enum.auto()
    #: Bekker's formula allows for many instruments.
    BEKKER = enum.auto()


@dataclass(frozen=True, kw_only=True)
class CovarianceType:
    """What one value of ``cov_type`` means. By default a type goes with no special feature.

    Attributes
    ----------
    name : str
        The value of ``cov_type``, as results and messages give it.
    aliases : tuple of str
        Other values that mean the same.
    label : str
        Its name in a summary.
    keys : tuple of str
        The keys that ``cov_kwds`` may have. With "groups" among them, it takes ``cluster=``.
    read_settings : callable or None
        Takes the options, ``cov_kwds``, the model's table and the whole frame. It checks the
        settings, and returns the options with them filled in.
    make_dependence : callable
        Takes the options and the built model, and returns the dependence between the rows.
    homoskedastic : bool
        Whether it assumes that all errors have the same variance.
    adjustment : Adjustment or None
        How the estimates' covariance is computed, if not from their influence rows.
    has_satterthwaite_df : bool
        Whether each test has its own degrees of freedom, as under HC2 and CR2.
    fixed_correction : bool or None
        True if it always has the small-sample correction, as HC1 does. False if it never has, as
        the equal-weighted cosine estimator (EWC) does. None leaves the choice to the user.
    needs_groups : bool
        Whether the user must give clusters.
    has_lags : bool
        Whether it is a kernel over lags. The lags join the dependence only during the fit, since
        an automatic bandwidth needs an estimate.
    by_period : bool
        Whether it sums a panel's rows over each period.
    needs_rows : bool
        Whether it needs the rows behind the moments. A model has none if it was given only
        published moments: a mean and its variance.
    keeps_entities_whole : bool
        Whether it can serve a panel model whose observation is the entity.
    allows_smoothing : bool
        Whether it goes with ``fit(smooth=...)``. That averages the moments over windows of
        nearby periods, and then adds lags to the covariance to match the windows.
    allows_dask : bool
        Whether it can be computed on a Dask frame.
    """

    name: str
    aliases: tuple[str, ...] = ()
    label: str
    keys: tuple[str, ...] = ()
    read_settings: (
        Callable[[CovarianceOptions, Mapping[str, Any], Table, Frame], CovarianceOptions] | None
    ) = None
    make_dependence: Callable[[CovarianceOptions, Built], Dependence]
    homoskedastic: bool = False
    adjustment: Adjustment | None = None
    has_satterthwaite_df: bool = False
    fixed_correction: bool | None = None
    needs_groups: bool = False
    has_lags: bool = False
    by_period: bool = False
    needs_rows: bool = True
    keeps_entities_whole: bool = False
    allows_smoothing: bool = False
    allows_dask: bool = False

    @property
    def takes_clusters(self) -> bool:
        return "groups" in self.keys

    @property
    def has_own_correction(self) -> bool:
        """Whether the user has no say in its small-sample correction."""
        return self.adjustment is not None or self.fixed_correction is not None


@dataclass(frozen=True)
class CovarianceOptions:
    """The checked covariance arguments of one fit.

    Attributes
    ----------
    type : CovarianceType
        What ``cov_type`` and ``cluster`` chose.
    misspecified : bool
        Whether the covariance must stay valid if the moments do not hold.
    small : bool
        Whether to use t and F, with the small-sample correction.
    use_correction : bool or None
        The argument of that name in ``get_robustcov_results``. If set, it says whether to apply
        the correction, and ``small`` then chooses only the distributions.
    clusters : dict
        For each cluster variable, its labels in the whole frame. For a Dask frame they are empty.
    terms : dict
        For a Dask frame only: the columns that form each cluster variable.
    inverse_variance : bool
        Whether HC2 and CR2 take the weights for the inverses of the errors' variances.
    kernel : str
        The kernel over lags, or over distances.
    maxlags : float or None
        The last lag. If it is None, ``rule`` chooses it.
    rule : str
        The rule for an automatic bandwidth: "newey-west" or "andrews".
    cosines : int or None
        For EWC, the equal-weighted cosine estimator: the number of cosines; None for the default.
    places : dict
        For Conley's errors: the latitude and then the longitude, by name, in the whole frame.
    cutoff : float
        For Conley's errors: the distance in km beyond which rows are unrelated.
    """

    type: CovarianceType
    misspecified: bool
    small: bool
    use_correction: bool | None = None
    clusters: dict[str, pd.Categorical] = field(default_factory=dict)
    terms: dict[str, Term] = field(default_factory=dict)
    inverse_variance: bool = False
    kernel: str = "bartlett"
    maxlags: float | None = None
    rule: str = "newey-west"
    cosines: int | None = None
    places: dict[str, Array] = field(default_factory=dict)
    cutoff: float = 0.0

    @property
    def cov_type(self) -> str:
        """The type's name, for results and messages."""
        return self.type.name

    @property
    def homoskedastic(self) -> bool:
        return self.type.homoskedastic

    @property
    def adjusted(self) -> bool:
        """Whether the estimates' covariance is not that of their influence rows."""
        return self.type.adjustment is not None

    @property
    def corrected(self) -> bool:
        """Whether covariances carry the small-sample correction."""
        if self.use_correction is not None:
            return self.use_correction
        if self.type.fixed_correction is not None:
            return self.type.fixed_correction
        return self.small

    @property
    def allows_misspecification(self) -> bool:
        """Whether the covariance stays valid if the moments do not hold. CR3 always does."""
        return self.misspecified or self.type.adjustment is Adjustment.JACKKNIFE

    def label(self, dependence: Dependence) -> str:
        """The covariance's name in a summary. It is "HAC" if ``smooth=`` has added lags."""
        if self.type.allows_smoothing and dependence.serial:
            return "HAC"
        return self.type.label

    def gaps(self) -> dict[str, Array]:
        """For each cluster variable or coordinate with missing values, a mask of those rows."""
        missing = {name: labels.codes < 0 for name, labels in self.clusters.items()}
        missing |= {name: np.isnan(values) for name, values in self.places.items()}
        return {name: rows for name, rows in missing.items() if rows.any()}
