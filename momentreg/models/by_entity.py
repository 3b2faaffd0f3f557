"""The base of panel models whose observation is the entity, and not the row.

The rows of one entity may be correlated in any way. So the default covariance treats each entity
as a cluster, and no covariance may split an entity.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from momentreg.errors import DataError, NotApplicableError
from momentreg.models.built import Built, CovarianceRequest
from momentreg.moments.variance.dependence import Clustered, Dependence
from momentreg.numerics.arrays import Array
from momentreg.numerics.groupings import is_nested


@dataclass(frozen=True, kw_only=True)
class BuiltByEntity(Built):
    """A built model whose ``entities`` give the entity of each row in use, as codes from zero."""

    entities: Array

    #: What messages call this kind of model, as in "a dynamic panel".
    called: ClassVar[str]

    def observation_codes(self) -> Array:
        """The entity of each moment row."""
        return self.entities

    def observation_shares(self) -> Array:
        """Each row's weight in a mean over entities: its entity's weight, split among its rows.

        These sum to the entities' total weight. The table of moments divides totals by that sum,
        so that its means are per entity and not per row.
        """
        entity_weights = self.sample.entity_weights(self.entities)
        return (entity_weights / np.bincount(self.entities))[self.entities]

    def check_covariance(self, request: CovarianceRequest) -> None:
        """Refuse a covariance that would take some rows of one entity as independent."""
        if not request.keeps_entities_whole:
            raise NotApplicableError(
                f"In {self.called} the entity is the observation, so cov_type={request.name!r} "
                "does not apply. Leave out cov_type=, or use cov_type='CR3'. Both allow any "
                "correlation within an entity."
            )
        if not all(map(self._is_constant_within_entities, request.clusters)):
            raise DataError(
                f"In {self.called} each entity must lie within one cluster, but some entities span "
                "several. Cluster on a variable that is constant within each entity."
            )
        if not all(map(self._is_constant_within_entities, request.places)):
            raise DataError(
                f"In {self.called} each entity must stay in one place, but the coordinates of some "
                "entities change. Give all rows of an entity the same latitude and longitude."
            )

    def default_dependence(self, homoskedastic: bool, as_clusters: bool) -> Dependence:
        """One cluster for each entity.

        Neither argument matters: rows are clustered whatever their variance, and always explicitly.
        """
        return Clustered([self.entities])

    def _is_constant_within_entities(self, values: Array) -> bool:
        """Whether a vector over the whole frame has one value in each entity of the sample."""
        return is_nested(self.entities, self.sample.table.chosen(values))
