"""``Recipe``: what every kind of model must provide.

A recipe is a checked specification together with its data. It is not yet a model, because the rows
are not settled: a fit that clusters on a variable must drop the rows that lack it, and dropping
rows can change the dummies, and so the parameters. So a recipe can be built again and again.

A new kind of model checks its arguments in its constructor, sets ``table``, and writes ``build``.
This one estimates the mean of a column, from the moment E[y - mean] = 0::

    class MeanRecipe(Recipe):
        def __init__(self, column, data):
            self.column = column
            self.table = Table(data)

        def build(self, gaps):
            # Choose the rows, with momentreg.data.sample.select.
            values = self.table.frame.series(self.column).to_numpy(float)
            sample = select(self.table, {self.column: np.isnan(values), **gaps})
            # Write the moments: here the residual y - theta, times a constant instrument.
            y = sample.table.chosen(values)[:, None]
            ones = np.ones_like(y)
            residual = LinearEquation(Columns(y), Columns(-ones))
            moments = Instrumented([Part(residual, Columns(ones), np.arange(1))], 1)
            # Say how they map to the user's parameters and moments, and name those.
            coordinates = preparation.bounded_coordinates(np.eye(1), ["mean"], None, start={})
            source = Source(moments, coordinates, np.eye(1), start=np.zeros(1))
            return Built(source, sample, ["mean"], [self.column])

Every other member has a default that suits most models. They are called in this order:

1. When the ``Model`` is made: ``outline``, and ``build`` on what it returns.
2. At the start of each fit: ``default_method``, ``method_defaults``, ``check_method``,
   ``for_method`` and ``for_clusters``. The model is built again only if the last two return another
   recipe, or if the covariance needs a variable that some rows of the sample lack.
3. While ``rounds`` is positive: a trial fit, then ``refined`` and ``build``.
4. After the fit: ``reconsidered``, if ``reconsiders`` is set, and then ``warnings_at``.

One recipe serves many fits, so these methods return a new recipe and never change this one. Their
``params`` and ``errors`` are the estimates and standard errors, in the order of the names.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from typing import Any

from momentreg.checks import choice
from momentreg.data.table import Table
from momentreg.errors import NotApplicableError, OptionError
from momentreg.formula.terms import Term
from momentreg.formula.tokens import Scope
from momentreg.models.built import Built
from momentreg.numerics.arrays import Array


class Recipe(ABC):
    """A checked specification and its data, from which the model can be built on any rows.

    Attributes
    ----------
    table : Table
        The user's data, with all their rows.
    rounds : int
        How many trial fits must come before the real one. Each is followed by ``refined``.
    reconsiders : bool
        Whether ``reconsidered`` is to be shown each estimate.
    """

    table: Table
    rounds = 0
    reconsiders = False

    @abstractmethod
    def build(self, gaps: Mapping[str, Array]) -> Built:
        """Choose the rows, and make the model's moments on them.

        ``gaps`` marks rows to drop beyond those that lack the model's own variables. It maps the
        name of a variable, such as a cluster, to a mask over the whole frame of where it is
        missing. It is often empty.
        """

    def outline(self) -> Recipe | None:
        """The recipe to build when the ``Model`` is made, to check it and name its parameters.

        That is this recipe, unless building it is costly. It may then be a cheaper one with the
        same parameters, or None to leave the data unread until they are needed.
        """
        return self

    @property
    def default_method(self) -> str:
        """The method that ``fit`` uses if the user names none."""
        return "gmm"

    def method_defaults(self, covariance_chosen: bool) -> dict[str, Any]:
        """This model's defaults for the options of a method, such as ``{"center": True}``.

        One applies only if the method has that option and the user left it out.
        ``covariance_chosen`` says that the user asked for an unadjusted, bias-adjusted or
        misspecification-robust covariance, which a default should not alter.
        """
        return {}

    def check_method(self, method: str, needs_independent_units: bool, center: bool) -> None:
        """Raise a refusal if these moments cannot serve the method of this name.

        ``needs_independent_units`` says that the method needs independent observations, as
        empirical likelihood does. ``center`` says that it centres the moment rows to estimate their
        covariance.
        """
        return None

    def for_method(self, instruments: str, df: Any) -> Recipe:
        """The recipe with the instruments that a method needs, or a refusal.

        The default returns this recipe, and refuses what only a formula model can do.

        Parameters
        ----------
        instruments : {"own", "coded", "none", "exogenous", "regressors"}
            What the method asks for, in ``Estimator.instruments``:

            - "own": the instruments that the model names. Most methods ask for these.
            - "coded": the same, with factors as integer codes in place of dummies (UJIVE).
            - "none": none, as the method uses the variables of ``given=`` directly.
            - "exogenous": in a system that names none, the exogenous regressors of all equations
              (3SLS). Otherwise the model's own.
            - "regressors": all regressors of all equations (SUR).
        df : object
            The argument ``df`` of ``fit``, not yet checked, or None. It sets the size of the
            splines that serve as instruments for a model with ``given=``.
        """
        if instruments == "regressors":
            raise NotApplicableError(
                "'sur' is for linear equations without instruments or given=. Use '3sls' or 'gmm'."
            )
        if instruments == "coded":
            raise NotApplicableError(
                "'ujive' is for one linear equation with named instruments, as in "
                "Model('y ~ x + [e ~ z1 + z2]', data). For this model, use fit() with its default "
                "method."
            )
        if df is not None:
            raise OptionError(
                "df= does not apply to this fit, so leave it out. It sets the size of the spline "
                "instruments that a method such as 'gmm' builds for a model with given=."
            )
        return self

    def for_clusters(self, terms: Mapping[str, Term]) -> Recipe:
        """The recipe for a fit that clusters on these terms, which are given by name.

        Only a Dask frame needs another recipe, as its clusters are coded while its rows are chosen.
        """
        return self

    def refined(self, params: Array, errors: Array) -> Recipe:
        """The recipe that follows a trial fit. It must have fewer ``rounds`` left than this one.

        Minimum distance uses this to size its numerical differences by the standard errors.
        """
        return self

    def reconsidered(
        self, built: Built, params: Array, covariance: Array, converged: bool
    ) -> Recipe | None:
        """A recipe that suits this estimate better and is to be fitted next; or None to keep it.

        A moment function uses this if its moments turn out to jump near the estimate.
        """
        return None

    def warnings_at(
        self, built: Built, params: Array, errors: Callable[[], Array]
    ) -> tuple[str, ...]:
        """The warnings that only the estimate of a converged fit can show.

        ``errors`` is a function, so that the standard errors are computed only if they are needed.
        """
        return ()


def scope_of(table: Table, context: Any) -> Scope:
    """The names that a formula may use: the table's columns, and those in ``context=``."""
    if context is not None and not isinstance(context, Mapping):
        raise OptionError("context must map names to functions or constants, as in {'f': f}.")
    return Scope(table.frame.has, context or {})


def missing_policy(missing: Any) -> str:
    """Check the argument ``missing``, which says what happens to rows that lack a value."""
    return choice(missing, ("drop", "raise"), "value of missing")
