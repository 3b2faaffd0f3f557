"""What is said about a model from ``Model.from_moments``: its description, refusals and warnings.

The user's model is a function that predicts some moments of the data. Three of its traits decide
the messages:

- It is *simulated* if the user gave ``draws=`` or ``simulations=``.
- It *jumps* if the user gave ``step=``, as for a share of simulated choices. Its derivatives are
  then differences over those wide steps.
- Its data moments are *published* if they came as a vector with a covariance, and not as rows.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence

from momentreg.checks import listing
from momentreg.errors import DataError
from momentreg.kinds.distance.model import UserModel
from momentreg.models.features import Advice, Feature

#: How a refusal for published moments begins. Each use ends the last sentence in its own way.
NEEDS_ROWS = (
    "This needs the observations, but the model was given a published vector of moments, which has "
    "no rows. Pass the moments with a row for each observation"
)
_IF_IT_JUMPS = (
    "If the model jumps as its parameters change, as simulated choices do, pass step='auto' to "
    "Model.from_moments, or smooth the indicator."
)


def description(
    model: UserModel,
    param_names: Iterable[str],
    simulations: float | None,
    inflation: float,
    *,
    simulated: bool,
    by_row: bool,
) -> tuple[tuple[str, str], ...]:
    """The lines at the head of the summary, as (label, text).

    ``inflation`` multiplies the variances, for the noise of simulation. ``by_row`` says that the
    model returns a row for each observation.
    """
    name = "simulated moments" if simulated else "minimum distance"
    if by_row:
        name += ", given covariates"
    lines = [("Model", name)]
    if simulations is not None:
        lines.append(("Simulations", f"{simulations:g}; variances times {inflation:.4g}"))
    if model.jumps:
        steps = (f"{param}: {step:.3g}" for param, step in zip(param_names, model.steps))
        lines.append(("Steps", listing(steps)))
    return tuple(lines)


def refusals(*, published: bool, jumps: bool) -> dict[Feature, str]:
    """For each feature that the model lacks, the message that explains why."""
    reasons = {}
    if published:
        reasons[Feature.ROWS] = (
            f"{NEEDS_ROWS}. Without them, the only bootstrap is kind='parametric'."
        )
    if jumps:
        reasons[Feature.MISSPECIFIED] = (
            "misspecified=True needs second derivatives, which a model that jumps lacks. Use "
            "bootstrap(), or smooth the model."
        )
    return reasons


def advice(*, jumps: bool) -> Advice:
    """The sentence that is added to the message of a failed search."""
    if jumps:
        return Advice(on_failure="Try step='auto', more simulations, or bounds= with multistart=.")
    return Advice(on_failure=_IF_IT_JUMPS)


def nonlinearity_warnings(
    uneven: Sequence[str], flat: Sequence[str], *, simulated: bool, jumps: bool, has_jacobian: bool
) -> tuple[str, ...]:
    """A warning if the derivatives at the estimate give doubtful standard errors.

    ``uneven`` names the moments that are far from linear within two standard errors, and ``flat``
    those of them whose derivative is zero. In a model that is simulated or jumps, a flat moment
    is an error.
    """
    remedy = "Use step='auto', or a wider step." if jumps else _IF_IT_JUMPS
    if has_jacobian:
        remedy += " With step=, leave out jacobian=."
    if flat and (simulated or jumps):
        raise DataError(
            f"The model's {listing(flat)} has no derivative at the estimate, yet changes within "
            f"two standard errors of it, so the standard errors would be wrong. {remedy}"
        )
    if not uneven:
        return ()
    return (
        f"The model's {listing(uneven)} is far from linear within two standard errors of the "
        f"estimate, so the standard errors may be wrong. {remedy}",
    )
