"""The reporter: what a kind of model says about its own fits.

A summary has the same layout for every fit. The parts that depend on the kind of model, such as
its headline tests and its counts, come from a ``Reporter``. The class here answers for a plain
equation. A kind subclasses it, and its constructor in ``Model`` names the subclass. Every method
has a default, so a subclass overrides only those whose answers differ.

The answers go into the fit's ``Record``, from which all reports and saved files are made.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

from momentreg.errors import NotApplicableError
from momentreg.fitting.fit import Fit
from momentreg.inference.cautions.figures import Figures
from momentreg.inference.outcomes import HypothesisTest
from momentreg.report.of_fit import labels, notes


@dataclass(frozen=True)
class Quantiles:
    """The quantiles at which a quantile regression was fitted.

    Attributes
    ----------
    quantiles : dict
        Each quantile, such as 0.25, by its label, such as "q25". A fit at one quantile has the
        empty label.
    bandwidths : dict
        By the same labels, the bandwidth with which each quantile's moments are smoothed.
    terms : list of str
        The names of the coefficients that each quantile has, without its label.
    """

    quantiles: dict[str, float]
    bandwidths: dict[str, float]
    terms: list[str]


class Reporter:
    """Answers the questions about one fit that depend on its kind of model.

    Attributes
    ----------
    fit : Fit
        The fit that it reports on.
    figures_class : type
        The class of ``figures``. A kind with diagnostics of its own names its subclass here.
    """

    figures_class: type[Figures] = Figures

    def __init__(self, fit: Fit) -> None:
        self.fit = fit

    @cached_property
    def figures(self) -> Figures:
        """The diagnostics that decide which cautions this fit gets, such as its first-stage F."""
        return self.figures_class(self.fit)

    def headline_tests(self) -> dict[str, HypothesisTest]:
        """The tests, by label, that the summary shows after the overidentification test.

        Run each through ``if_available`` from the module ``notes``. That gives None for a test that
        this fit cannot give, which must then be left out.
        """
        return {}

    def notes_on_tests(self, tests: dict[str, HypothesisTest]) -> list[str]:
        """Notes for the summary on what the outcomes of the headline tests mean."""
        return []

    def counts(self) -> tuple[tuple[str, int], ...]:
        """Labelled counts, such as the number of groups, for the foot of a comparison."""
        return ()

    def folded_parameters(self) -> tuple[str, ...]:
        """The time effects, which the summary's table replaces with one line that counts them."""
        return ()

    def data_moments(self) -> tuple[tuple[str, tuple[float, ...]], ...]:
        """For a model that matches moments of the data, each one's name and how well it is met.

        The six numbers are the moment in the data and in the model, their gap, and the gap's
        standard error, ratio and p-value.
        """
        return ()

    def absorbed(self) -> tuple[str, ...]:
        """The names of the fixed effects that the fit removes.

        In a system, one that only some equations absorb is listed for each, as "firm in demand".
        """
        equations = self.fit.built.equations
        names = []
        for equation, view in equations.items():
            for factor in view.absorbed:
                in_all = all(factor in other.absorbed for other in equations.values())
                names.append(factor if in_all else f"{factor} in {equation}")
        return tuple(dict.fromkeys(names))

    def repeats_one_equation(self) -> bool:
        """Whether the equations are copies of one, as ``each=`` makes for several assets.

        The summary then lists their instruments once.
        """
        # A payoff is the column for which each= copied an equation. Without each=, all are None.
        return any(payoff is not None for payoff in self.fit.built.source.payoffs)

    def sample_label(self) -> str:
        """The summary's line on the rows that were used and dropped."""
        return labels.sample_label(self.fit)

    def covariance_name(self) -> str:
        """The name of the covariance, without its settings."""
        return labels.covariance_name(self.fit)

    def covariance_label(self) -> str:
        """The summary's line on the covariance, with all its settings."""
        return labels.covariance_label(self.fit, self.covariance_name())

    def covariance_notes(self) -> list[str]:
        """Notes for the summary on what the standard errors assume."""
        return notes.covariance_notes(self.fit)

    # The next two serve public members that every ``Results`` has. A new kind of model adds nothing
    # here: it puts its own members on a subclass of ``Results``.

    def ar_test(self, order: int) -> HypothesisTest:
        """Test that the residuals are uncorrelated ``order`` periods apart, in a dynamic panel."""
        raise NotApplicableError("ar_test is for the residuals of Model.dynamic.")

    def quantiles(self) -> Quantiles | None:
        """The quantiles that were fitted, or None if the model is not a quantile regression."""
        return None
