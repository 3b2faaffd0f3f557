"""The model: a specification joined to data."""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

from momentreg.arguments import translating
from momentreg.checks import choice
from momentreg.data.foreign import is_dask
from momentreg.data.table import Table
from momentreg.fitting.covariance.options import CovarianceOptions, covariance_options
from momentreg.fitting.run import build, fit_model
from momentreg.formula.tokens import UnknownNameError
from momentreg.kinds.distance.recipe import DistanceRecipe
from momentreg.kinds.dynamic.recipe import DynamicRecipe
from momentreg.kinds.poisson.recipe import PoissonRecipe
from momentreg.kinds.qif.recipe import QifRecipe
from momentreg.kinds.quantile.recipe import QuantileRecipe
from momentreg.models.built import Built
from momentreg.models.formulas import FormulaRecipe, formula_recipe
from momentreg.models.functions.recipe import FunctionRecipe
from momentreg.models.recipe import Recipe
from momentreg.results.results import Results

Bounds = Mapping[str, tuple[float | None, float | None]]


class Model:
    """A moment-condition model written as a formula.

    Parameters
    ----------
    formula : str, list of str or dict of str
        One equation, such as ``"y ~ x + [e ~ z1 + z2]"``, or a system. A formula can run Python
        code, so never take one from a source you do not trust.
    data : DataFrame or dict of arrays
        From pandas, polars (also lazy), PyArrow, DuckDB or Dask. It is never changed.
    instruments : str or dict of str, optional
        The full list of instruments, for all equations or by equation.
    given : str, optional
        Every conditioning variable of the restriction ``E[residual | given] = 0``.
    params : dict, optional
        The parameters of a nonlinear formula, with their starting values.
    bounds : dict, optional
        ``(low, high)`` by parameter; None leaves a side open.
    weights : str, Series or array, optional
        Sampling weights. Their scale does not matter.
    absorb : str or list of str, optional
        Factors whose fixed effects are absorbed.
    entity, time : str, optional
        The panel's unit and period. Lags and HAC covariances follow them.
    missing : {"drop", "raise"}
        What to do with rows that lack a value in any variable used.
    context : dict, optional
        Your own functions and constants, by the names that the formula uses.
    define : dict of str, optional
        Named pieces of nonlinear arithmetic. An ``index()`` in one has one set of coefficients
        wherever it is used, and ``instruments`` may hold its name or ``gradient(name)``.
    where : str or dict of str, optional
        A comparison that picks the rows of the model; or by equation, the rows where it holds.
    constraints : str or list of str, optional
        Linear restrictions on the parameters, as ``"a:x = b:y"``.
    each : dict, optional
        A placeholder, with a list of columns or a dict of arithmetic on data. Every equation that
        uses it is repeated for each.

    Examples
    --------
    >>> model = Model("lwage ~ exper + [educ ~ fatheduc + motheduc]", data)  # doctest: +SKIP
    >>> model.fit("etel", misspecified=True).summary()  # doctest: +SKIP
    """

    @translating
    def __init__(
        self,
        formula: str | Sequence[str] | Mapping[str, str],
        data: Any,
        *,
        instruments: str | Sequence[str] | Mapping[str, str] | None = None,
        given: str | Sequence[str] | None = None,
        params: Mapping[str, float] | None = None,
        bounds: Bounds | None = None,
        weights: Any = None,
        absorb: str | Sequence[str] | None = None,
        entity: Any = None,
        time: Any = None,
        missing: str = "drop",
        context: Mapping[str, Any] | None = None,
        define: Mapping[str, str] | None = None,
        where: str | Mapping[str, str] | None = None,
        constraints: str | Sequence[str] | None = None,
        each: Mapping[str, Sequence[str] | Mapping[str, str]] | None = None,
    ) -> None:
        arguments = dict(locals())
        with _placing(formula, instruments, given, absorb, define, where, each):
            self._set_up(_any_formula_recipe(arguments), formula)

    def _set_up(self, recipe: Recipe, formula: Any) -> Model:
        self._recipe, self._formula = recipe, copy.deepcopy(formula)
        outline = recipe.outline()
        self._outline = None if outline is None else build(outline, {})
        self._whole = self._outline if outline is recipe else None
        # Only the model keeps the other columns, for the clusters that a fit may name.
        self._frame = recipe.table.frame.detached()
        return self

    @property
    def _built(self) -> Built:
        if self._whole is None:
            self._whole = build(self._recipe, {})
        return self._whole

    def _of_stage(self, recipe: Recipe, built: Built) -> Model:
        out = copy.copy(self)
        out._recipe, out._outline, out._whole = recipe, built, built
        (view,) = built.equations.values()
        out._formula = f"{view.label} ~ {' + '.join(built.param_names)}"
        return out

    def _without_other_columns(self) -> Model:
        out = copy.copy(self)
        out._frame = self._recipe.table.frame
        return out

    @classmethod
    @translating
    def from_function(
        cls,
        moments: Callable[..., Any],
        data: Any,
        params: Mapping[str, float],
        *,
        jacobian: Callable[..., Any] | None = None,
        bounds: Bounds | None = None,
        weights: Any = None,
        first_step: str | Sequence[str] | None = None,
        context: Mapping[str, Any] | None = None,
    ) -> Model:
        """A model whose moments are a Python function.

        Parameters
        ----------
        moments : callable
            ``moments(theta, data)`` returns an n x q array. ``theta`` is a 1-D array in the order
            of ``params``. A row is dropped if it is NaN and its data have a missing value.
        data : object
            The function gets a copy.
        params : dict
            The parameters, with their starting values.
        jacobian : callable, optional
            ``jacobian(theta, data)`` returns the n x q x k derivatives, or their q x k mean. It is
            checked against finite differences, which are used where it does not suffice.
        bounds, weights : optional
            As for a formula.
        first_step : str or list of str, optional
            A series regression, such as ``"x2 ~ s(x1)"`` or ``"x2 ~ bs(x1, df=5)"``. Both functions
            then get its fitted values as a third argument, with a column for each formula if
            there are several. Standard errors and bootstraps account for it.
        context : dict, optional
            As for a formula, for those of ``first_step``.

        Returns
        -------
        Model
        """
        recipe = FunctionRecipe(
            moments, data, params, jacobian, bounds, weights, first_step, context
        )
        with _placing(first_step):
            return cls.__new__(cls)._set_up(recipe, None)

    @classmethod
    @translating
    def qif(
        cls,
        formula: str,
        data: Any,
        *,
        entity: Any,
        time: Any = None,
        family: str = "gaussian",
        corr: str | Sequence[Any] = "exchangeable",
        form: str = "auto",
        weights: Any = None,
        missing: str = "drop",
        context: Mapping[str, Any] | None = None,
    ) -> Model:
        """A marginal model for longitudinal data, by quadratic inference functions.

        Parameters
        ----------
        formula : str
            A linear predictor; it may hold ``offset()`` and ``expect()``.
        data : DataFrame or dict of arrays
            One row per entity and period, in any order.
        entity, time : str
            The subject, which is the observation; and the period, by default the row order.
        family : {"gaussian", "binomial", "poisson", "gamma"}
            With the identity, logit, log and reciprocal link.
        corr : {"independence", "exchangeable", "ar1", "ar1-boundary"} or list of arrays
            The working correlation. A list gives your own basis matrices, each with a row and a
            column for every period. Include the identity if you want it.
        form : {"auto", "classical", "fixed"}
            In the classical form, the factors that multiply the residuals move with the parameters.
            The fixed form evaluates them once, at the GLM estimate, and leaves out moments that
            rest on very few entities. ``"auto"`` keeps the classical form wherever it is sound.
        weights, missing, context : optional
            As for a formula. Weights must be constant within an entity.

        Returns
        -------
        Model
            Its default method is ``"cue"``.
        """
        table = Table(data, entity, time)
        recipe = QifRecipe(formula, table, family, corr, form, weights, _missing(missing), context)
        with _placing(formula):
            return cls.__new__(cls)._set_up(recipe, formula)

    @classmethod
    @translating
    def quantile(
        cls,
        formula: str,
        data: Any,
        quantile: float | Sequence[float] = 0.5,
        *,
        bandwidth: float | Sequence[float] | None = None,
        instruments: str | Sequence[str] | None = None,
        params: Mapping[str, float] | None = None,
        bounds: Bounds | None = None,
        weights: Any = None,
        entity: Any = None,
        time: Any = None,
        missing: str = "drop",
        context: Mapping[str, Any] | None = None,
        define: Mapping[str, str] | None = None,
        where: str | None = None,
        constraints: str | Sequence[str] | None = None,
    ) -> Model:
        """Quantile and IV quantile regression, by smoothed estimating equations.

        Parameters
        ----------
        formula : str
            One equation, linear or not, without absorbed effects or ``s()``.
        data : DataFrame or dict of arrays
            As for a formula.
        quantile : float or list of float
            A list gives a system, whose parameters are named as ``q25:x``.
        bandwidth : float or list of float, optional
            In the residual's units; by default from a plug-in rule.
        instruments, params, bounds, weights, entity, time, missing, context : optional
            As for a formula. Starts and bounds take the names without a quantile.
        define, where, constraints : optional
            As for a formula.

        Returns
        -------
        Model
            Its default method is ``"2sls"``, which fits each quantile as if alone.
        """
        arguments = dict(locals()) | {"constraints": None}
        with _placing(formula, instruments, define, where):
            recipe = QuantileRecipe(_formula_recipe(arguments), quantile, bandwidth, constraints)
            return cls.__new__(cls)._set_up(recipe, formula)

    @classmethod
    @translating
    def poisson(
        cls,
        formula: str,
        data: Any,
        *,
        instruments: str | Sequence[str] | None = None,
        absorb: str | Sequence[str] | None = None,
        weights: Any = None,
        entity: Any = None,
        time: Any = None,
        where: str | None = None,
        missing: str = "drop",
        context: Mapping[str, Any] | None = None,
    ) -> Model:
        """An exponential mean, by PPML or IV-PPML. Zeros that it fits perfectly are dropped.

        Parameters
        ----------
        formula : str
            The logarithm of the mean, as one linear equation in any IV spelling. The response is
            in levels, and need not be a count.
        data : DataFrame or dict of arrays
            As for a formula.
        instruments, absorb, weights, entity, time, where, missing, context : optional
            As for a formula.

        Returns
        -------
        Model
        """
        arguments = dict(locals())
        with _placing(formula, instruments, absorb, where):
            linear = _formula_recipe(arguments)
            return cls.__new__(cls)._set_up(PoissonRecipe(linear.table, linear), formula)

    @classmethod
    @translating
    def from_moments(
        cls,
        model: Callable[..., Any],
        moments: Any,
        params: Mapping[str, float],
        *,
        cov: Any = None,
        draws: Any = None,
        simulations: float | None = None,
        step: Any = None,
        jacobian: Callable[..., Any] | None = None,
        bounds: Bounds | None = None,
        weights: Any = None,
        entity: Any = None,
        time: Any = None,
    ) -> Model:
        """Minimum distance, simulated moments or indirect inference.

        Parameters
        ----------
        model : callable
            ``model(theta)`` or ``model(theta, draws)`` returns the q moments that the parameters
            imply: an array, or a Series or dict by name. It may also return a row per observation.
        moments : DataFrame, array, Series or Results
            Rows whose means are the data moments; or those means, with ``cov``; or a fit, which
            stands for its estimates.
        params : dict
            The parameters, with their starting values, in the order of ``theta``.
        cov : array_like, optional
            The covariance of a vector of moments, already divided by the sample size.
        draws : object, optional
            The shocks, passed to every call. Arrays in it are read-only copies.
        simulations : float, optional
            The simulated sample's size over the data's; ``math.inf`` for no noise. Variances are
            multiplied by ``1 + 1 / simulations``. It is required with ``draws``.
        step : "auto", float or dict, optional
            For a model that jumps, the step of each parameter's differences.
        jacobian : callable, optional
            Called as ``model`` is; returns the q x k derivatives.
        bounds, weights, entity, time : optional
            As for a formula. The last three are vectors, columns or index levels of the rows.

        Returns
        -------
        Model
            Its GMM methods centre the moments, and start from ``weight_matrix="diagonal"``.
        """
        recipe = DistanceRecipe(dict(locals()))
        return cls.__new__(cls)._set_up(recipe, None)

    @classmethod
    @translating
    def dynamic(
        cls,
        formula: str,
        data: Any,
        *,
        entity: Any,
        time: Any,
        instruments: str | Sequence[str] | None = None,
        endogenous: str | Sequence[str] | None = None,
        predetermined: str | Sequence[str] | None = None,
        system: bool = False,
        transform: str = "fd",
        time_effects: bool = False,
        collapse: bool = False,
        max_lag: int | None = None,
        h: int = 3,
        ahn_schmidt: bool = False,
        params: Mapping[str, float] | None = None,
        bounds: Bounds | None = None,
        weights: Any = None,
        missing: str = "drop",
        context: Mapping[str, Any] | None = None,
    ) -> Model:
        """A dynamic panel with an effect for each entity, by difference or system GMM moments.

        Parameters
        ----------
        formula : str
            The equation in levels, as ``"n ~ lag(n, 1:2) + w"``. As in R's pgmm, lags after a bar
            are GMM-style instruments, and terms after a second bar are ordinary ones.
        data : DataFrame or dict of arrays
            One row per entity and period, in any order.
        entity, time : str
            The unit, which is the observation, and the period.
        instruments : str, optional
            All instruments, as ``"gmm(n, 2:) + gmm(w, 1:3, collapse=True) + iv(z, eq='diff')"``.
        endogenous, predetermined : str or list of str, optional
            In place of ``instruments``: the variables instrumented by their lags from the second,
            or from the first. The response is endogenous, and other regressors strictly exogenous.
        system : bool
            Add the equation in levels, with lagged differences as its instruments.
        transform : {"fd", "fod", "none"}
            First differences, forward orthogonal deviations, or for a nonlinear formula none.
        time_effects : bool
            Add a dummy for each period but the first, as a regressor and as an instrument.
        collapse : bool
            Make one moment for each lag, and not for each lag and period.
        max_lag : int, optional
            The longest lag that serves as an instrument.
        h : {3, 2, 1}
            The first step's weighting, as in xtabond2.
        ahn_schmidt : bool
            Add the quadratic moments that uncorrelated errors imply.
        params, bounds, weights, missing, context : optional
            As for a formula. Weights must be constant within an entity.

        Returns
        -------
        Model
            ``"gmm"`` and ``"iterated"`` have Windmeijer's errors by default.
        """
        given = dict(locals())
        with _placing(formula, instruments, endogenous, predetermined):
            recipe = DynamicRecipe(formula, Table(data, entity, time), _missing(missing), given)
            return cls.__new__(cls)._set_up(recipe, formula)

    @property
    def formula(self) -> Any:
        """The formula as it was given; None for a moment function."""
        return copy.copy(self._formula)

    @property
    def param_names(self) -> list[str]:
        """The parameters, in the order of every result."""
        return list((self._outline or self._built).param_names)

    @property
    def moment_names(self) -> list[str]:
        """The moments, in the order of ``weight_matrix`` and ``multipliers``."""
        return list(self._built.moment_names)

    @property
    def exog_names(self) -> list[str]:
        """``param_names``, as statsmodels asks for them."""
        return self.param_names

    @property
    def endog_names(self) -> str:
        """The left side, or those of a system, as statsmodels asks for it."""
        return (self._outline or self._built).response

    def fit(
        self,
        method: str | None = None,
        *,
        cov_type: str = "robust",
        cov_kwds: Mapping[str, Any] | None = None,
        cluster: Any = None,
        misspecified: bool = False,
        small: bool = False,
        start: Any = None,
        **options: Any,
    ) -> Results:
        """Estimate the model.

        Parameters
        ----------
        method : str, optional
            ``"gmm"`` by default; ``"smd"`` with ``given``; ``"cue"`` for QIF. The others are
            ``"ols"``, ``"2sls"``, ``"3sls"``, ``"sur"``, ``"liml"``, ``"fuller"``, ``"kclass"``,
            ``"ujive"``, ``"onestep"``, ``"sequential"``, ``"iterated"``, ``"el"``, ``"et"``,
            ``"eel"``, ``"hd"``, ``"cr"``, ``"etel"``, ``"ethd"``, ``"eteu"``, ``"cecr"``,
            ``"3s"``, ``"m3s0"``, ``"m3s"``, ``"optimal"``, ``"dl"`` and ``"sel"``.
        cov_type : str
            ``"robust"``, ``"unadjusted"``, ``"HC1"``, ``"cluster"``, ``"HAC"``,
            ``"driscoll-kraay"``, ``"EWC"`` and ``"conley"`` also set GMM's efficient weighting.
            ``"HC2"``, ``"HC3"``, ``"CR2"``, ``"CR3"`` and ``"bekker"`` change only the covariance
            of the parameters.
        cov_kwds : dict, optional
            ``groups`` for clusters. ``kernel`` and either ``maxlags`` or ``bandwidth``
            (``"newey-west"`` or ``"andrews"``) for HAC and Driscoll-Kraay. ``df``, the number of
            cosines, for EWC. ``lat``, ``lon``, ``cutoff`` in km, and ``kernel`` (``"bartlett"``
            or ``"uniform"``) for Conley. ``inverse_variance=True`` makes HC2 and CR2 take the
            model's weights for the inverses of the errors' variances.
        cluster : str, Series, array or list of them, optional
            The groups of ``"CR2"`` or ``"CR3"``; otherwise short for ``cov_type="cluster"``. Also
            as ``"firm + year"``, ``"~firm"``, or ``"state:year"`` for their combination.
        misspecified : bool
            Give the covariance that stays valid if the moments do not hold.
        small : bool
            Apply Stata's small-sample factors, and use t and F.
        start : dict or array, optional
            Where GMM's search begins.
        **options
            For every method: ``multistart`` (a number of starting points), ``maxiter``, and
            ``on_failure`` (``"raise"`` or ``"warn"``). By method: ``weight_matrix``, ``center``,
            ``alpha``, ``kappa``, ``gamma``, ``smooth``, ``mu``, ``standardize``, ``bandwidth``,
            ``scale_free``, ``windmeijer``, ``leave_out``, ``partial``; and ``df`` for an
            unconditional method with ``given``.

        Returns
        -------
        Results

        Raises
        ------
        ConvergenceError
            If no verified optimum was reached. It carries the last iterate as ``params``.
        """
        covariance = self._covariance(cov_type, cov_kwds, cluster, misspecified, small)
        return self._fitted(method, covariance, start, options)

    def _covariance(self, *arguments: Any) -> CovarianceOptions:
        return covariance_options(self._recipe.table, self._frame, *arguments)

    def _fitted(
        self, method: str | None, covariance: CovarianceOptions, start: Any, options: dict[str, Any]
    ) -> Results:
        fit = fit_model(self._recipe, lambda: self._built, method, covariance, start, options)
        model = self
        # statsmodels labels a result by its model, and rows without a cluster can cost a dummy.
        if (own := self._outline or self._whole) is None or own.param_names != fit.names:
            model = copy.copy(self)
            model._outline = fit.built
        return Results(model, fit, copy.deepcopy((start, options)))

    def __repr__(self) -> str:
        built = self._outline or self._whole
        shown = "a moment function" if self._formula is None else repr(self._formula)
        if built is None:
            return f"<Model of {shown}: on a Dask frame>"
        return (
            f"<Model of {shown}: {built.sample.table.n:,} rows, {len(built.param_names)} "
            "parameters>"
        )


@contextmanager
def _placing(*texts: Any) -> Iterator[None]:
    """Show where an unknown column stands in the user's text."""
    try:
        yield
    except UnknownNameError as error:
        raise error.pointing(texts) from None


def _any_formula_recipe(arguments: dict[str, Any]) -> FormulaRecipe:
    if not is_dask(arguments["data"]):
        return _formula_recipe(arguments)
    from momentreg.models.partitioned import partitioned, schema_of

    return partitioned(_formula_recipe(arguments, schema_of(arguments)), arguments["data"])


def _formula_recipe(arguments: dict[str, Any], table: Table | None = None) -> FormulaRecipe:
    """From a constructor's arguments, of which it may lack some."""
    table = table or Table(arguments["data"], arguments["entity"], arguments["time"])
    names = ("instruments", "given", "params", "bounds", "weights", "absorb", "context")
    others = {
        name: arguments.get(name) for name in (*names, "define", "where", "constraints", "each")
    }
    return formula_recipe(
        arguments["formula"], table, missing=_missing(arguments["missing"]), **others
    )


def _missing(missing: Any) -> str:
    return choice(missing, ("drop", "raise"), "value of missing")
