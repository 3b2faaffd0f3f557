"""The result of a fit, joined from its groups of members."""

from __future__ import annotations

from momentreg.results.bootstrap import Resampling
from momentreg.results.estimates import Estimates
from momentreg.results.instruments import Diagnostics
from momentreg.results.observations import Contributions
from momentreg.results.predictions import Predictions

from .dynamics import Dynamics
from .sensitivity import Sensitivity


class Results(
    Estimates, Predictions, Contributions, Dynamics, Diagnostics, Resampling, Sensitivity
):
    """What ``Model.fit`` returns.

    Attributes
    ----------
    model : Model
        The model that was fitted.
    """
