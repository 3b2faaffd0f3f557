"""The working part of a ``Model``: its recipe, built on the data and ready to be fitted.

``Model`` only checks arguments and hands them over to this class. It lives below the results, so
that a result can fit its model again without importing ``Model``.
"""

from __future__ import annotations

import copy
from typing import Any

from momentreg.calls import TypedCalls
from momentreg.fitting.covariance.options import CovarianceOptions
from momentreg.fitting.covariance.types import covariance_options
from momentreg.fitting.fit import Fit
from momentreg.fitting.request import FitRequest, build, fit_model
from momentreg.models.built import Built
from momentreg.models.recipe import Recipe


class PreparedModel:
    """A recipe with what has been built from it so far.

    Building is put off where it would be costly: for a Dask frame, and for instruments with very
    many dummies, which some methods never need.

    Attributes
    ----------
    recipe : Recipe
        The checked specification and its data.
    formula : object
        The formula as the user gave it, or None for a model that has none.
    outline : Built or None
        A build that has the right parameters, though it may lack the instruments. It is None while
        the data have not been read.
    typed : TypedCalls
        The constructor that the user called and its arguments, from which advice can be written.
    """

    def __init__(self, recipe: Recipe, formula: Any) -> None:
        self.recipe = recipe
        self.formula = copy.deepcopy(formula)
        self.typed = TypedCalls()
        self.outline: Built | None = None
        self._whole: Built | None = None
        if (outline_recipe := recipe.outline()) is not None:
            self.outline = build(outline_recipe, gaps={})
            if outline_recipe is recipe:  # Nothing was put off.
                self._whole = self.outline
        # A fit may cluster on any column. So they all move to this copy of the frame, and the
        # recipe's own keeps only those that the model has read.
        self._all_columns = recipe.table.frame.detached()

    def built(self) -> Built:
        """The whole model on all its usable rows, built on first use."""
        if self._whole is None:
            self._whole = build(self.recipe, gaps={})
        return self._whole

    @property
    def named_build(self) -> Built | None:
        """A build that names the parameters, if there is one without reading the data."""
        return self.outline or self._whole

    def covariance_options(
        self, cov_type: Any, *, cov_kwds: Any, cluster: Any, misspecified: Any, small: Any
    ) -> CovarianceOptions:
        """Check the covariance arguments of ``Model.fit``, and read any clusters from the data."""
        return covariance_options(
            self.recipe.table, self._all_columns, cov_type, cov_kwds, cluster, misspecified, small
        )

    def fit(self, request: FitRequest, covariance: CovarianceOptions) -> Fit:
        """Estimate the model."""
        return fit_model(self.recipe, self.built, request, covariance)

    def named_as(self, fit: Fit) -> PreparedModel:
        """This model, or a copy of it, with the same parameter names as one of its fits.

        They differ if the rows that lack a cluster were the only ones of some dummy.
        """
        if self.named_build is not None and self.named_build.param_names == fit.names:
            return self
        renamed = copy.copy(self)
        renamed.outline = fit.built
        return renamed

    def for_stage(self, recipe: Recipe, built: Built) -> PreparedModel:
        """The model of a first stage or a reduced form, which can cluster on the same columns."""
        (equation,) = built.equations.values()
        formula = f"{equation.label} ~ {' + '.join(built.param_names)}"
        stage = copy.copy(self)
        stage.recipe = recipe
        stage.formula = formula
        stage.typed = TypedCalls(model_name="result.model")
        stage.outline = stage._whole = built
        return stage

    def without_other_columns(self) -> PreparedModel:
        """A copy that keeps only the columns that the model reads, as a pickled result should."""
        smaller = copy.copy(self)
        smaller._all_columns = self.recipe.table.frame
        return smaller
