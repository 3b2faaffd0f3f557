"""How the cautions see a Poisson regression: as weighted least squares near its estimate."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from momentreg.inference.cautions.figures import Figures
from momentreg.inference.cautions.spread import Regression
from momentreg.kinds.poisson.moments import PoissonMoments
from momentreg.kinds.poisson.view import PoissonView
from momentreg.numerics.arrays import gram, reciprocal, scale_rows
from momentreg.numerics.linalg import inverse_root
from momentreg.report.of_fit.reporter import Reporter


class PoissonFigures(Figures):
    """The diagnostics that the cautions read, in which a row with a high mean counts for more."""

    @cached_property
    def regression(self) -> Regression | None:
        """The regression of ``(y - mu) / mu`` with the weights ``w mu``, for sampling weights w."""
        fit = self.fit
        moments = fit.problem.moments
        theta = fit.estimate.theta
        sampling_weights = fit.built.sample.weights_or_ones()
        if isinstance(moments, PoissonMoments):  # The model has absorbed effects.
            local = moments.at(theta)
            instruments, mu, errors = local.z_tilde, local.mu, local.e
        else:
            form = moments.product_form()
            (view,) = fit.built.equations.values()
            assert form is not None
            assert isinstance(view, PoissonView)
            instruments = scale_rows(form.instruments[0], sampling_weights**-0.5)
            errors = view.residuals(fit.params_by_name)
            mu = view.linear.response() - errors
        weights = sampling_weights * np.maximum(mu, 0.0)
        instruments = scale_rows(instruments, np.sqrt(weights))
        return Regression(
            instruments=instruments,
            root=inverse_root(gram(instruments, fit.problem.mass)),
            jacobian=fit.problem.sums(theta)[1],
            residuals=errors * sampling_weights * reciprocal(np.sqrt(weights)),
            weights=weights,
        )


class PoissonReporter(Reporter):
    """Reports a plain equation, with the diagnostics of a Poisson regression."""

    figures_class = PoissonFigures
