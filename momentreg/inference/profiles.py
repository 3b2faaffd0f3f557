"""The test of a null from a statistic that is profiled over the other parameters."""

from __future__ import annotations

import numpy as np

from momentreg.estimators.estimate import OUTSIDE_HULL, Null, Profile, converged
from momentreg.fitting.fit import Fit
from momentreg.inference.outcomes import HypothesisTest, chi2_test

ASSUMES_MOMENTS = (
    "This test assumes that the moments hold; wald_test() does not with misspecified=True."
)


def profile_test(fit: Fit, profile: Profile, fixed: Null) -> HypothesisTest:
    found = profile.evaluate(fixed)
    notes = [ASSUMES_MOMENTS] if fit.options.misspecified else []
    if found.failure == OUTSIDE_HULL:
        notes.append("Under the null, zero is outside the convex hull of the moments.")
    elif not np.isinf(found.value):
        converged(found, "fit under the null")
    if found.value < -1e-6:
        notes.append(
            "The null fits better than the estimate, which is only a local optimum. Refit "
            "with multistart=."
        )
    df = len(fixed) + profile.extra_df
    return chi2_test(profile.name, fit.null(fixed), found.value, df, note=" ".join(notes))
