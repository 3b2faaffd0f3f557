"""The roles of a linear equation's columns, and what their rank says about the equation.

Take the regressors X and the instruments Z. A column is *endogenous* if it is only in X, *shared*
if it is in both, and *excluded* if it is only in Z. ``Layout`` sorts the columns into these roles
by name. ``KeptColumns`` then holds the verdict of the data: which columns are redundant, whether
the rest identify the coefficients, and which regressors the instruments really leave endogenous.

That verdict comes from a ``Stack``, which holds the columns centred, weighted and net of anything
partialled out. Its ``root`` is a small matrix with their inner products, and its ``floor`` is the
length below which each counts as zero. A *position* is a column's place in the layout, which is
also its place in the stack. A ``prefix`` starts the names of one equation in a system.
"""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import dataclass

import numpy as np

from momentreg.checks import listing, plural
from momentreg.data.columns import Column, keeping_order
from momentreg.errors import IdentificationError, quietly
from momentreg.models.columns.stacks import Stack, warn_dropped
from momentreg.numerics.arrays import Array, scale_rows

# The preliminary 2SLS ignores singular values below this share of the largest.
_PRELIMINARY_RCOND = 1e-7
# A canonical correlation between the regressors and the instruments is zero below this.
_ZERO_CORRELATION = 1e-9
# An error names each regressor with a share in the fault above this fraction of the largest.
_INVOLVED_SHARE = 1e-6

_VANISHED = "constant, or explained by the absorbed effects or smooth terms"


@dataclass(frozen=True)
class Layout:
    """Each column of an equation once, in the order endogenous, shared, excluded, response.

    Attributes
    ----------
    columns : list of Column
        The columns in that order.
    endogenous, shared, excluded : list of int
        The positions of the columns in each role.
    """

    columns: list[Column]
    endogenous: list[int]
    shared: list[int]
    excluded: list[int]

    @classmethod
    def of(cls, regressors: list[Column], instruments: list[Column], response: Column) -> Layout:
        """Sort an equation's columns by role."""
        regressor_names = {column.name for column in regressors}
        instrument_names = {column.name for column in instruments}
        # Of collinear columns the last is dropped, and a reference level should be that one.
        regressors = [regressors[j] for j in keeping_order(regressors)]
        instruments = [instruments[j] for j in keeping_order(instruments)]
        endogenous = [column for column in regressors if column.name not in instrument_names]
        shared = [column for column in regressors if column.name in instrument_names]
        excluded = [column for column in instruments if column.name not in regressor_names]
        return cls(
            columns=[*endogenous, *shared, *excluded, response],
            endogenous=list(range(len(endogenous))),
            shared=list(range(len(endogenous), len(regressors))),
            excluded=list(range(len(regressors), len(regressors) + len(excluded))),
        )

    def names(self, positions: Sequence[int], prefix: str = "") -> list[str]:
        """The names of the columns at these positions."""
        return [prefix + self.columns[j].name for j in positions]

    def residual_coefficients(self, floor: Array, weight: Array, values: Array) -> Array:
        """The coefficients that combine all columns into a multiple of the 2SLS residual.

        ``values`` has the columns, unweighted. This preliminary fit serves to size smooth terms,
        before redundant columns are known, so it ignores those silently.
        """
        lengths = np.sqrt(weight @ values**2)
        # What the projection removed entirely is rounding noise, not a column.
        lengths[lengths <= floor] = np.inf
        normalised = scale_rows(values, np.sqrt(weight)) / lengths
        regressors = self.endogenous + self.shared
        z = normalised[:, self.shared + self.excluded]
        fitted_x = z @ _least_squares(z, normalised[:, regressors])
        coefficients = np.zeros(len(self.columns))
        coefficients[regressors] = -_least_squares(fitted_x, normalised[:, -1])
        coefficients[-1] = 1.0
        return coefficients / lengths


def _least_squares(regressors: Array, targets: Array) -> Array:
    """The coefficients of a regression whose regressors may be collinear."""
    return np.linalg.lstsq(regressors, targets, rcond=_PRELIMINARY_RCOND)[0]


class KeptColumns:
    """The regressors and the instruments that are not redundant, each with an orthogonal basis.

    The shared columns come first in both, so an endogenous or excluded column is dropped before an
    exogenous regressor is. It also makes the two bases begin with the same ``n_shared`` columns.

    Attributes
    ----------
    layout : Layout
        All the columns.
    stack : Stack
        Their values, factorised without the response.
    x, z : Orthogonal
        For the regressors and for the instruments: the positions that are ``kept``, the
        ``transform`` from the stack to the basis, and the basis as ``directions`` of the root.
    n_shared : int
        The number of shared columns that are kept.
    """

    def __init__(self, layout: Layout, stack: Stack) -> None:
        self.layout = layout
        self.stack = stack
        self.x = stack.orthogonal(layout.shared + layout.endogenous)
        self.z = stack.orthogonal(layout.shared + layout.excluded)
        self.n_shared = len(set(self.x.kept) & set(self.z.kept))

    @property
    def endogenous(self) -> list[int]:
        """The positions of the kept regressors that are not among the instruments by name."""
        return self.x.kept[self.n_shared :]

    @property
    def excluded(self) -> list[int]:
        """The positions of the kept instruments that are not among the regressors."""
        return self.z.kept[self.n_shared :]

    def outside_instruments(self) -> Array:
        """By position, whether a column lies outside the span of the instruments."""
        root = self.stack.root
        directions = self.z.directions
        unexplained = root - directions @ (directions.T @ root)
        return np.linalg.norm(unexplained, axis=0) > self.stack.floor[:-1]

    def report_dropped_regressors(self, prefix: str, *, constrained: bool) -> list[str]:
        """Warn of the redundant regressors, and return the notes for the summary.

        In a ``constrained`` model a collinear regressor is refused.
        """
        regressors = self.layout.shared + self.layout.endogenous
        vanished, collinear = self._dropped(regressors, self.x.kept, prefix)
        if constrained and collinear:
            verb, pronoun = ("is", "it") if len(collinear) == 1 else ("are", "them")
            raise IdentificationError(
                f"{listing(collinear)} {verb} collinear with the other regressors, and dropping "
                f"{pronoun} would change what the constraints mean. Remove {pronoun} yourself, or "
                "substitute the constraints into the formula."
            )
        notes = warn_dropped(vanished, "regressor", _VANISHED)
        notes += warn_dropped(collinear, "regressor", "collinear with the other regressors")
        return notes

    def report_dropped_instruments(self, prefix: str, *, absorbs: bool) -> list[str]:
        """Warn of the redundant excluded instruments, and return the notes for the summary.

        If the equation ``absorbs`` effects, collinear dummies get only the note. Of judges within
        absorbed courts, for instance, one in each court is redundant by design.
        """
        vanished, collinear = self._dropped(self.layout.excluded, self.z.kept, prefix)
        notes = warn_dropped(vanished, "instrument", _VANISHED)
        are_dummies = all(name.endswith("]") for name in collinear)
        with quietly() if absorbs and are_dummies else nullcontext():
            notes += warn_dropped(collinear, "instrument", "collinear with the other instruments")
        return notes

    def _dropped(
        self, positions: list[int], kept: list[int], prefix: str
    ) -> tuple[list[str], list[str]]:
        """The names of the dropped columns that are zero in the stack, and of the other dropped.

        A spare dummy, that of a base level, is left out, as it is there to be dropped.
        """
        is_zero = np.linalg.norm(self.stack.root, axis=0) <= self.stack.floor[:-1]
        dropped = [j for j in positions if j not in kept and not self.layout.columns[j].spare]
        vanished = [j for j in dropped if is_zero[j]]
        collinear = [j for j in dropped if not is_zero[j]]
        return self.layout.names(vanished, prefix), self.layout.names(collinear, prefix)

    def check_identified(self, prefix: str) -> None:
        """Refuse an equation that fails the order condition or the rank condition."""
        n_params, n_moments = len(self.x.kept), len(self.z.kept)
        endogenous = self.layout.names(self.endogenous, prefix)
        excluded = self.layout.names(self.excluded)
        if not n_params:
            raise IdentificationError(
                "Every regressor is redundant, so nothing is left to estimate."
            )
        if n_moments < n_params:
            raise IdentificationError(
                f"The model is under-identified: it has {len(endogenous)} endogenous "
                f"{plural('regressor', len(endogenous))} ({listing(endogenous)}) but "
                f"{len(excluded)} excluded {plural('instrument', len(excluded))} "
                f"({listing(excluded) or 'none'}). That makes {n_params} "
                f"{plural('parameter', n_params)} and {n_moments} {plural('moment', n_moments)}. "
                "Add instruments, or treat fewer regressors as endogenous."
            )
        if not endogenous:
            return
        # Both bases are orthonormal, so these are the canonical correlations of X and Z.
        _, correlations, combinations = np.linalg.svd(self.z.directions.T @ self.x.directions)
        if correlations[-1] < _ZERO_CORRELATION:
            # The floor grows with a column's length, so the shares do not depend on its scale.
            shares = np.abs(self.x.transform @ combinations[-1]) * self.stack.floor
            involved = [j for j in self.endogenous if shares[j] > _INVOLVED_SHARE * shares.max()]
            rank = (correlations >= _ZERO_CORRELATION).sum()
            names = listing(self.layout.names(involved, prefix))
            if len(involved) == 1:
                subject, unpredicted = f"The coefficient of {names} is", "that regressor"
            else:
                subject = f"The coefficients of {names} are"
                unpredicted = "some combination of those regressors"
            raise IdentificationError(
                f"{subject} not identified: the Jacobian has rank {rank} for {n_params} "
                f"{plural('parameter', n_params)}. The excluded instruments ({listing(excluded)}) "
                f"do not help to predict {unpredicted}. Add a relevant instrument."
            )
