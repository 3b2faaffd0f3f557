"""``Model``, the class that users start from, with a constructor for each kind of model.

A constructor only gathers its arguments and hands them to a ``Recipe``, which checks them and
knows how to build the moments. This is the one module that imports from ``kinds``. Each
constructor imports its own kind, so that more kinds do not slow down ``import momentreg``.

A model consists of a ``PreparedModel``, which builds and fits the recipe, and a ``Presentation``,
which names the classes of its results and of their reporter.
"""

from __future__ import annotations

import copy
import functools
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any, TypeVar, cast

from momentreg.arguments import advising_on_keywords
from momentreg.calls import TypedCalls, model_arguments, snapshot, without_defaults
from momentreg.data.reading.foreign import is_dask
from momentreg.errors import missing_attribute
from momentreg.fitting.prepared import PreparedModel
from momentreg.fitting.request import FitRequest
from momentreg.formula.tokens import UnknownNameError
from momentreg.models.built import Built
from momentreg.models.formula_arguments import Bounds, FormulaArguments, formula_recipe
from momentreg.models.formulas import FormulaRecipe
from momentreg.models.functions.recipe import FunctionRecipe
from momentreg.models.recipe import Recipe
from momentreg.report.of_fit.reporter import Reporter
from momentreg.results.foreign_names import advice_on_model_member
from momentreg.results.origin import Origin, Presentation
from momentreg.results.results import Results

Constructor = TypeVar("Constructor", bound=Callable[..., Any])


def _remembering_arguments(constructor: Constructor) -> Constructor:
    """Decorate a constructor, so that a caution can write the call again with a change."""
    name = constructor.__qualname__.removesuffix(".__init__")

    @functools.wraps(constructor)
    def wrapper(self_or_class: Any, /, *positional: Any, **keywords: Any) -> Any:
        made = constructor(self_or_class, *positional, **keywords)
        model = self_or_class if made is None else made
        arguments = model_arguments(constructor, positional, keywords)
        model._prepared.typed = TypedCalls(name, arguments)
        return made

    return cast(Constructor, wrapper)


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

    @advising_on_keywords
    @_remembering_arguments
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
        arguments = FormulaArguments(
            formula=formula,
            data=data,
            instruments=instruments,
            given=given,
            params=params,
            bounds=bounds,
            weights=weights,
            absorb=absorb,
            entity=entity,
            time=time,
            missing=missing,
            context=context,
            define=define,
            where=where,
            constraints=constraints,
            each=each,
        )
        with _pointing_into(formula, instruments, given, absorb, define, where, each):
            self._prepared = PreparedModel(_recipe_for_any_frame(arguments), formula)
        self._presentation = Presentation(Results)

    @classmethod
    def _from_recipe(
        cls,
        recipe: Recipe,
        formula: Any = None,
        *,
        reporter: type[Reporter] = Reporter,
        results: type[Results] = Results,
    ) -> Model:
        """The model of a recipe. Every constructor of another kind of model ends here.

        ``formula`` is only for display. A kind passes its own ``reporter`` if it adds to the
        summary, and its own class of ``results`` if it has members of its own.
        """
        # __init__ takes a formula, and its signature is public. So it cannot take a recipe too.
        model = object.__new__(cls)
        model._prepared = PreparedModel(recipe, formula)
        model._presentation = Presentation(results, reporter)
        return model

    def _copy_with(self, prepared: PreparedModel, presentation: Presentation) -> Model:
        """A copy that consists of other parts, such as the model of a first stage."""
        model = copy.copy(self)
        model._prepared = prepared
        model._presentation = presentation
        return model

    @classmethod
    @advising_on_keywords
    @_remembering_arguments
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
        with _pointing_into(first_step):
            return cls._from_recipe(recipe)

    @classmethod
    @advising_on_keywords
    @_remembering_arguments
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
        from momentreg.kinds.qif.recipe import QifArguments, QifRecipe
        from momentreg.kinds.qif.reporter import QifReporter

        recipe = QifRecipe(
            QifArguments(
                formula=formula,
                data=data,
                entity=entity,
                time=time,
                family=family,
                corr=corr,
                form=form,
                weights=weights,
                missing=missing,
                context=context,
            )
        )
        with _pointing_into(formula):
            return cls._from_recipe(recipe, formula, reporter=QifReporter)

    @classmethod
    @advising_on_keywords
    @_remembering_arguments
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
        from momentreg.kinds.quantile.recipe import QuantileRecipe
        from momentreg.kinds.quantile.reporter import QuantileReporter

        arguments = FormulaArguments(
            formula=formula,
            data=data,
            instruments=instruments,
            params=params,
            bounds=bounds,
            weights=weights,
            entity=entity,
            time=time,
            missing=missing,
            context=context,
            define=define,
            where=where,
        )
        with _pointing_into(formula, instruments, define, where):
            recipe = QuantileRecipe(formula_recipe(arguments), quantile, bandwidth, constraints)
            return cls._from_recipe(recipe, formula, reporter=QuantileReporter)

    @classmethod
    @advising_on_keywords
    @_remembering_arguments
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
        from momentreg.kinds.poisson.recipe import PoissonRecipe
        from momentreg.kinds.poisson.reporter import PoissonReporter

        arguments = FormulaArguments(
            formula=formula,
            data=data,
            instruments=instruments,
            absorb=absorb,
            weights=weights,
            entity=entity,
            time=time,
            where=where,
            missing=missing,
            context=context,
        )
        with _pointing_into(formula, instruments, absorb, where):
            linear = formula_recipe(arguments)
            recipe = PoissonRecipe(linear.table, linear)
            return cls._from_recipe(recipe, formula, reporter=PoissonReporter)

    @classmethod
    @advising_on_keywords
    @_remembering_arguments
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
        from momentreg.kinds.distance.recipe import DistanceArguments, DistanceRecipe
        from momentreg.kinds.distance.reporter import DistanceReporter

        arguments = DistanceArguments(
            model=model,
            moments=moments,
            params=params,
            cov=cov,
            draws=draws,
            simulations=simulations,
            step=step,
            jacobian=jacobian,
            bounds=bounds,
            weights=weights,
            entity=entity,
            time=time,
        )
        return cls._from_recipe(DistanceRecipe(arguments), reporter=DistanceReporter)

    @classmethod
    @advising_on_keywords
    @_remembering_arguments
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
        from momentreg.kinds.dynamic.options import DynamicArguments
        from momentreg.kinds.dynamic.recipe import DynamicRecipe
        from momentreg.kinds.dynamic.reporter import DynamicReporter

        arguments = DynamicArguments(
            formula=formula,
            data=data,
            entity=entity,
            time=time,
            instruments=instruments,
            endogenous=endogenous,
            predetermined=predetermined,
            system=system,
            transform=transform,
            time_effects=time_effects,
            collapse=collapse,
            max_lag=max_lag,
            h=h,
            ahn_schmidt=ahn_schmidt,
            params=params,
            bounds=bounds,
            weights=weights,
            missing=missing,
            context=context,
        )
        with _pointing_into(formula, instruments, endogenous, predetermined):
            return cls._from_recipe(DynamicRecipe(arguments), formula, reporter=DynamicReporter)

    @property
    def formula(self) -> Any:
        """The formula as it was given; None for a moment function."""
        return copy.copy(self._prepared.formula)

    @property
    def arguments(self) -> dict[str, Any]:
        """The arguments with which a formula's model was made, without the data or any defaults.

        A caution's advice reads from here an argument that it cannot write out, such as an array
        of weights.

        Examples
        --------
        >>> import momentreg as mr
        >>> data = {"y": [1.0, 3.0, 2.0, 5.0], "x": [0, 1, 2, 3], "w": [1, 2, 1, 2]}
        >>> mr.Model("y ~ x", data, weights="w").arguments
        {'formula': 'y ~ x', 'weights': 'w'}
        """
        return snapshot(dict(self._prepared.typed.model_arguments))

    @property
    def param_names(self) -> list[str]:
        """The parameters, in the order of every result."""
        return list(self._named_build().param_names)

    @property
    def moment_names(self) -> list[str]:
        """The moments, in the order of ``weight_matrix`` and ``multipliers``."""
        return list(self._prepared.built().moment_names)

    @property
    def exog_names(self) -> list[str]:
        """``param_names``, as statsmodels asks for them."""
        return self.param_names

    @property
    def endog_names(self) -> str:
        """The left side, or those of a system, as statsmodels asks for it."""
        return self._named_build().response

    def _named_build(self) -> Built:
        """The cheapest build of the model that has its names. On a Dask frame it reads the data."""
        return self._prepared.named_build or self._prepared.built()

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
            The default is two-step ``"gmm"``. It is ``"smd"`` for a model with ``given``, ``"cue"``
            for QIF, and ``"2sls"`` for quantiles. The methods are:

            - least squares: ``"ols"``, ``"2sls"``, ``"3sls"`` and ``"sur"``;
            - for many or weak instruments: ``"liml"``, ``"fuller"``, ``"kclass"`` and ``"ujive"``;
            - GMM: ``"onestep"``, ``"sequential"``, ``"gmm"``, ``"iterated"`` and ``"cue"``;
            - empirical likelihood and its relatives: ``"el"``, ``"et"``, ``"eel"``, ``"hd"`` and
              ``"cr"``;
            - their forms with exponentially tilted probabilities: ``"etel"``, ``"ethd"``,
              ``"eteu"`` and ``"cecr"``;
            - three-step estimators: ``"3s"``, ``"m3s0"`` and ``"m3s"``;
            - for a model with ``given``: ``"smd"``, ``"optimal"``, ``"dl"`` and ``"sel"``.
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
        covariance = self._prepared.covariance_options(
            cov_type, cov_kwds=cov_kwds, cluster=cluster, misspecified=misspecified, small=small
        )
        # The result keeps its origin, so that it can fit again, as with another covariance.
        origin = Origin(self, self._prepared, self._presentation, Model._copy_with)
        arguments = {
            "method": method,
            "cov_type": cov_type,
            "cov_kwds": cov_kwds,
            "cluster": cluster,
            "misspecified": misspecified,
            "small": small,
            "start": start,
        }
        given = without_defaults(Model.fit, arguments) | options
        return origin.fit(FitRequest(method, start, options), covariance, given)

    # Hidden from type checkers, which would otherwise accept any misspelt attribute.
    if not TYPE_CHECKING:

        def __getattr__(self, name: str) -> Any:
            """Point to the result for a member such as ``summary``, which a model lacks."""
            raise missing_attribute(self, name, advice_on_model_member(name, Results))

    def __repr__(self) -> str:
        built = self._prepared.named_build
        formula = self._prepared.formula
        shown = "a moment function" if formula is None else repr(formula)
        if built is None:
            return f"<Model of {shown}: on a Dask frame>"
        return (
            f"<Model of {shown}: {built.sample.table.n:,} rows, {len(built.param_names)} "
            "parameters>"
        )


@contextmanager
def _pointing_into(*texts: Any) -> Iterator[None]:
    """Make the error for an unknown column point at its place in one of the user's ``texts``."""
    try:
        yield
    except UnknownNameError as error:
        raise error.pointing(texts) from None


def _recipe_for_any_frame(arguments: FormulaArguments) -> FormulaRecipe:
    """The recipe of a formula, on data in memory or on a Dask frame."""
    if not is_dask(arguments.data):
        return formula_recipe(arguments)
    # Importing Dask is slow, so it waits until a Dask frame is seen.
    from momentreg.models.partitioned import partitioned_recipe, schema_of

    return partitioned_recipe(formula_recipe(arguments, schema_of(arguments)), arguments.data)
