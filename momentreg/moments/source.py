"""Everything numerical that a model hands to its estimators."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

from momentreg.moments.coordinates import Coordinates
from momentreg.moments.first_steps import FirstStep
from momentreg.moments.protocol import Moments
from momentreg.moments.separable import Separable
from momentreg.moments.variance.within import WithinInstruments
from momentreg.numerics.arrays import Array
from momentreg.numerics.leverage.hat import Hat
from momentreg.numerics.newton import Box
from momentreg.numerics.projection import Span


@dataclass(frozen=True)
class Conditioning:
    """Conditioning variables: as given, and standardised; and the root of the sampling weights."""

    raw: Array
    standardised: Array
    root_weight: Array


@dataclass(frozen=True)
class CodedInstruments:
    """The projection on all instruments, for an equation that keeps its factors as codes.

    ``response`` and ``regressors`` (by position) are not partialled. ``name`` says which
    instruments a row has.
    """

    hat: Hat
    response: Array
    regressors: Mapping[int, Array]
    name: Callable[[int], str]


@dataclass(frozen=True)
class Stage:
    """The equations of one formula: their parts, and the user's parameters that they are first to
    use. ``named`` lists the user's moments among them."""

    name: str
    parts: tuple[int, ...]
    parameters: tuple[int, ...]
    named: tuple[int, ...] = ()


@dataclass(frozen=True)
class Source:
    """Moments in internal coordinates.

    The user's moments are ``moment_basis @ g``. ``first_root`` is the root of the default
    first-step weight matrix, for models without instruments. ``kinked`` moments have jumps in
    their derivatives. With ``coded`` instruments, the moments are those of least squares, and
    serve only for their residual. ``irregular`` names the option by which the parts of the moments
    are not one residual for each equation, on every row. ``payoffs`` are, by part, what the
    placeholder of ``each`` stands for. The moments themselves refit the effects that are
    ``solved_out``; ``within`` then gives ``first_root`` under any mass. If the parts are equations
    with rows of their own, ``inside`` marks those rows, with a column for each.
    """

    moments: Moments
    coordinates: Coordinates
    moment_basis: Array
    start: Array
    box: Box | None = None
    steps: tuple[FirstStep, ...] = ()
    first_root: Array | None = None
    conditioning: Conditioning | None = None
    weighted: bool = False
    kinked: bool = False
    coded: CodedInstruments | None = None
    irregular: str = ""
    stages: tuple[Stage, ...] = ()
    payoffs: tuple[Array | None, ...] = ()
    root_weight: Array | None = None
    solved_out: Span | None = None
    within: WithinInstruments | None = None
    separable: Separable | None = None
    inside: Array | None = None
    wide_differences: bool = False

    @property
    def inflation(self) -> float:
        """The factor on every variance for the noise of simulation."""
        return 1.0 if self.separable is None else self.separable.inflation

    @property
    def jumps(self) -> bool:
        """Whether the moments jump, so that their slopes are differences over a wide step."""
        return self.wide_differences or (self.separable is not None and self.separable.jumps)

    @property
    def departure(self) -> str:
        """The option, if any, that rules out the tools for plain linear equations."""
        return self.irregular or "constraints=" * (self.coordinates.constrained is not None)

    def partialled_columns(self, clusters: Sequence[Array] = ()) -> int:
        """Degrees of freedom taken by absorbed effects and smooth terms, in one equation."""
        spans = [step.span for step in self.steps if step.partialled]
        spans += filter(None, [self.solved_out])
        return max((span.columns(clusters) for span in spans), default=0)

    @property
    def absorbed_factors(self) -> list[Array]:
        spans = [*(step.span for step in self.steps), *filter(None, [self.solved_out])]
        return [codes for span in spans for codes in span.factors]

    @property
    def generated(self) -> bool:
        """Whether a first step adds to the moments' variance."""
        return any(not step.partialled for step in self.steps)
