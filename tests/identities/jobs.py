"""One fit, described by plain values, so that an identity can change one thing about it."""

import re
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import pandas as pd

LEAST_SQUARES = ("ols", "2sls")
K_CLASS = ("liml", "fuller")
LIKELIHOOD = ("el", "et", "etel", "eel", "m3s")


@dataclass(frozen=True)
class Job:
    """``constructor(formula, data, **model_options).fit(method, **fit_options)``.

    Attributes
    ----------
    x, e, z : str
        The names of the two parameters and of the moment that the members read.
    units : dict
        The factor by which the columns "x", "e", "z1" and the "response" were multiplied, and by
        which the linear "index" was; one if absent.
    predicted_rows : tuple
        The values of ``row`` for which predictions are compared.
    exact : bool
        The moments are linear, so that a method without a search is exact up to rounding.
    switches : dict
        Constants of the package to replace while the job runs, by their dotted names.
    produce : callable, optional
        Takes the job and gives its result, in place of a plain fit.
    """

    constructor: Callable[..., Any]
    formula: Any
    data: pd.DataFrame
    model_options: dict[str, Any]
    method: str
    fit_options: dict[str, Any]
    x: str = "x"
    e: str = "e"
    z: str = "z1"
    units: dict[str, float] = field(default_factory=dict)
    predicted_rows: tuple[int, ...] = ()
    exact: bool = False
    switches: dict[str, Any] = field(default_factory=dict)
    produce: Callable[["Job"], Any] | None = None

    def model(self):
        options = {name: value for name, value in self.model_options.items() if value is not None}
        return self.constructor(self.formula, self.data, **options)

    def fit(self):
        return self.model().fit(self.method, **self.fit_options)

    def result(self):
        return self.fit() if self.produce is None else self.produce(self)

    def but(self, **changes):
        """A copy with other fields."""
        return replace(self, **changes)

    def with_model(self, **options):
        """A copy with other options of the model. None removes one."""
        return self.but(model_options=self.model_options | options)

    def option(self, name):
        """An option of the model or of the fit; None if it is not given."""
        return (self.model_options | self.fit_options).get(name)

    def fit_options_among(self, *names):
        return {name: value for name, value in self.fit_options.items() if name in names}

    def unit(self, name):
        return self.units.get(name, 1.0)

    @property
    def tolerance(self):
        """The relative gap that rounding, or a search's stopping rule, can leave between fits."""
        closed_form = (*LEAST_SQUARES, *K_CLASS, "ujive", "3sls", "onestep", "gmm", "sequential")
        return 2e-6 if self.exact and self.method in closed_form else 1e-4

    @property
    def columns(self):
        """The columns of the data that it names."""
        words = re.findall(r"\w+", f"{self.formula} {self._options()}")
        return [name for name in self.data if name in words]

    def _options(self):
        return [
            {
                name: "<vector>" if hasattr(value, "shape") else value
                for name, value in options.items()
                if value is not None
            }
            for options in (self.model_options, self.fit_options)
        ]

    def __str__(self):
        model, fit = self._options()
        return f"{self.constructor.__name__}({self.formula!r}, {model}).fit({self.method!r}, {fit})"
