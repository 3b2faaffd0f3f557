"""The small records that a ``Dependence`` takes and gives.

A ``Dependence`` stands for the matrix K that says which pairs of rows may be correlated, as within
a cluster or across nearby periods. These records describe what follows from K.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from momentreg.numerics.arrays import Array


@dataclass(frozen=True)
class Units:
    """What a covariance takes as independent: rows, clusters, periods, places and so on.

    Attributes
    ----------
    name : str
        What messages call them, in the plural.
    size : int
        How many there are.
    codes : array or None
        Each row's unit, from zero. None if the units are not groups of rows.
    """

    name: str
    size: int
    codes: Array | None = None

    def cluster_correction(self, n_rows: int, residual_df: int) -> float:
        """Stata's small-sample correction for C clusters, ``C / (C - 1) * (n - 1) / (n - k)``."""
        return self.size / (self.size - 1) * (n_rows - 1) / residual_df


@dataclass(frozen=True)
class CloseRows:
    """Groups of rows that lie near each other, which stand in for the correlated pairs.

    Attributes
    ----------
    groupings : tuple of arrays
        Each row's group, in several overlapping ways of cutting up time or space.
    description : str
        The words that follow "pairs" in a summary, such as "close in time".
    """

    groupings: tuple[Array, ...]
    description: str


@dataclass(frozen=True)
class CapturedVariance:
    """How much of the variance of some columns' sums a kernel captures. Cautions read this.

    Attributes
    ----------
    captured : float
        The share that it captures, for the worst column. NaN if that is unknown.
    autocorrelation : float
        In time only: the highest autocorrelation of any column.
    degrees : float
        In time only: the degrees of freedom that the kernel leaves the covariance.
    periods : int
        In time only: the number of periods.
    """

    captured: float = np.nan
    autocorrelation: float = np.nan
    degrees: float = np.nan
    periods: int = 0


@dataclass(frozen=True)
class WeightRequest:
    """An estimator's wish to weight ``n_moments`` moments by the inverse of their covariance.

    Attributes
    ----------
    label : str
        The estimator's name in messages.
    n_moments : int
        The size of the matrix to invert.
    needs_independent_units : bool
        Whether it weights independent rows or clusters itself, as empirical likelihood does.
    unit_name : str or None
        What a message should call the units, if not by their own name.
    advice : str
        The sentences with which an error ends.
    """

    label: str
    n_moments: int
    needs_independent_units: bool
    unit_name: str | None
    advice: str
