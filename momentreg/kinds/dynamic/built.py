"""A dynamic panel on its sample, and the answers in which it differs from a plain equation.

Its moments have one row for each entity, and not one for each row of the data.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from momentreg.checks import listing
from momentreg.errors import NotApplicableError, OptionError
from momentreg.kinds.dynamic.moments.residuals import PanelResidual
from momentreg.kinds.dynamic.moments.written import WrittenMoments
from momentreg.models.built import Built, CovarianceRequest
from momentreg.models.by_entity import BuiltByEntity
from momentreg.models.features import Advice
from momentreg.moments.variance.dependence import Clustered, Dependence, Entities
from momentreg.numerics.arrays import Array


@dataclass(frozen=True, kw_only=True)
class BuiltPanel(BuiltByEntity):
    """A built dynamic panel.

    Attributes
    ----------
    n_observations : int
        The number of transformed residuals, or in system GMM the number of usable rows.
    first_rows : array
        The position in the sample of each entity's first row.
    residual : PanelResidual
        The equation's residual, in levels and transformed.
    residual_basis : array
        The user's parameters are this matrix times those of ``residual``.
    written_moments : WrittenMoments
        The moments as the user wrote them, including those that were dropped as redundant. It
        finds them by name, or by an alias that several share, such as ``gmm(y, 2:)``.
    is_system : bool
        The model has the equation in levels too.
    time_effects : tuple of str
        The names of the periods' dummies.
    with_fewer_instruments : callable
        Takes a ``max_lag`` or None, and builds the model on the same rows with ``collapse=True``.
    """

    n_observations: int
    first_rows: Array
    residual: PanelResidual
    residual_basis: Array
    written_moments: WrittenMoments
    is_system: bool
    time_effects: tuple[str, ...]
    with_fewer_instruments: Callable[[int | None], Built]

    called: ClassVar[str] = "a dynamic panel"
    # The J statistic is the two-step criterion, which inverts the whole covariance.
    j_test_needs_full_rank: ClassVar[bool] = True

    @property
    def is_transformed(self) -> bool:
        """Whether differences or forward deviations remove the entity's effect."""
        return self.residual.stacking.transform.name != "none"

    @property
    def nobs(self) -> int:
        """The count that a summary reports, which is not that of the moment rows."""
        return self.n_observations

    @property
    def has_unreported_terms(self) -> bool:
        """Always true, since each entity has an effect that is not estimated."""
        return True

    def observation_codes(self) -> Array:
        """The entity of each moment row, which is its own position."""
        return np.arange(len(self.first_rows))

    def observation_shares(self) -> Array:
        """Each entity's weight."""
        return self.sample.entity_weights(self.entities)

    def observed(self, values: Any) -> Any:
        """Take a vector that covers the whole frame, and give its value for each entity."""
        return super().observed(values)[self.first_rows]

    def check_covariance(self, request: CovarianceRequest) -> None:
        """Refuse a covariance that splits entities. Outside a system, "unadjusted" is allowed."""
        if not request.unadjusted:
            super().check_covariance(request)
        elif self.is_system:
            raise NotApplicableError(
                "cov_type='unadjusted' does not apply with system=True, because the errors in "
                "levels share the entity's fixed effect and so are correlated. Leave out cov_type=."
            )

    def default_dependence(self, homoskedastic: bool, as_clusters: bool) -> Dependence:
        """Independent entities; as one cluster each, if a covariance needs explicit clusters.

        The small-sample rules count entities as clusters, unless the errors are ``homoskedastic``.
        """
        if as_clusters:
            return Clustered([self.observation_codes()])
        return Entities(len(self.first_rows), counted=not homoskedastic)

    def moment_positions(self, names: list[Any]) -> list[int]:
        """The positions, among the moments in use, of those with these names or aliases."""
        chosen = self.written_moments.find(names)
        kept = self.written_moments.kept
        if not chosen.intersection(kept):
            raise OptionError(f"The moments of {listing(names)} were dropped as redundant.")
        return [j for j, as_written in enumerate(kept) if as_written in chosen]

    def moments_without(self, names: list[Any]) -> tuple[Array, str]:
        """Combinations of the moments that span all but the named ones; and the names, as text."""
        # A moment that was dropped as redundant may be needed once these are left out. So start
        # from all the moments as they were written.
        remaining = self.written_moments.basis_without(self.written_moments.find(names))
        n_moments, n_remaining = remaining.shape
        if n_remaining == n_moments:
            raise NotApplicableError(
                f"The moments of {listing(names)} are linear combinations of the other moments, so "
                "nothing is left to test."
            )
        return remaining, listing(names)


def panel_advice(n_moments: int, n_entities: int, *, is_system: bool) -> Advice:
    """The sentences that a dynamic panel adds to errors and notes that all models share."""
    fewer = (
        "Use fit('onestep'), or build the model with collapse=True or max_lag= for fewer "
        "instruments."
    )
    advice = Advice(
        on_too_many_moments=fewer,
        on_singular_moments=f"There are {n_moments:,} moments and {n_entities:,} groups. {fewer}",
    )
    if not is_system:
        return advice
    return replace(
        advice,
        on_sargan_test=(
            "Caution: In a system the errors in levels share the entity's effect, so this test "
            "rejects too often. Use `result.j_test()`, which allows for that."
        ),
    )
