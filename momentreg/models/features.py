"""What a model can say about its own limits: the features it lacks, and its advice on problems.

The core never asks which kind of model it has. It asks whether a ``Feature`` is refused, and it
puts the sentences of ``Advice`` into its own messages.
"""

from __future__ import annotations

from dataclasses import dataclass
from enum import Enum, auto

#: The usual advice when the covariance of the moments cannot be inverted to weight them.
USE_ONE_STEP = "Use `model.fit('onestep')`, which does not need to estimate a weight matrix."


class Feature(Enum):
    """Something that most models support. A model that does not gives the reason in words."""

    #: Real rows of data, which influence rows, clusters and most bootstraps need.
    ROWS = auto()
    #: An R-squared and a residual variance.
    RSQUARED = auto()
    #: The methods that need smooth moments, which are all but one-step and two-step GMM.
    DERIVATIVES = auto()
    #: ``misspecified=True``, with any method.
    MISSPECIFIED = auto()
    #: ``misspecified=True``, with a method that estimates its weight matrix.
    MISSPECIFIED_WEIGHTS = auto()


@dataclass(frozen=True)
class Advice:
    """Sentences that a model adds to the core's messages. An empty one adds nothing.

    Attributes
    ----------
    on_failure : str
        Added to the error when the search does not converge, or meets a singular Jacobian.
    if_misspecified : str
        A note under the summary of an overidentified fit with ``misspecified=True``.
    if_unsettled : str
        A warning for a fit that should have been repeated with another recipe, and could not be.
    on_sargan_test : str
        The note of Sargan's test, in place of the usual one.
    on_too_many_moments : str
        What to do when the moments outnumber the observations that could weight them.
    on_singular_moments : str
        What to do when the covariance of the moments is singular.
    """

    on_failure: str = ""
    if_misspecified: str = ""
    if_unsettled: str = ""
    on_sargan_test: str = ""
    on_too_many_moments: str = "Use '2sls' or 'onestep', or fewer instruments."
    on_singular_moments: str = USE_ONE_STEP
