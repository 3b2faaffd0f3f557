"""The result of a fit, joined from its groups of members."""

from __future__ import annotations

from momentreg.results.bootstrap import Resampling
from momentreg.results.dynamics import Dynamics
from momentreg.results.instruments import Diagnostics
from momentreg.results.moments import MomentFit
from momentreg.results.observations import Contributions
from momentreg.results.predictions import Predictions
from momentreg.results.quantiles import AcrossQuantiles
from momentreg.results.regression import Regression
from momentreg.results.sensitivity import Sensitivity


class Results(
    AcrossQuantiles,
    Predictions,
    Contributions,
    Dynamics,
    Diagnostics,
    MomentFit,
    Regression,
    Resampling,
    Sensitivity,
):
    """What ``Model.fit`` returns.

    Attributes
    ----------
    model : Model
        The model that was fitted.
    """
