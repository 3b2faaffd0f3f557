"""Everything numerical that a model hands to its estimators."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

from momentreg.moments.coordinates import Coordinates
from momentreg.moments.first_steps import FirstStep
from momentreg.moments.protocol import Moments
from momentreg.numerics.arrays import Array
from momentreg.numerics.leverage.hat import Hat
from momentreg.numerics.newton import Box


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
class Source:
    """Moments in internal coordinates.

    The user's moments are ``moment_basis @ g``. ``first_root`` is the root of the default
    first-step weight matrix, for models without instruments. ``kinked`` moments have jumps in
    their derivatives. With ``coded`` instruments, the moments are those of least squares, and
    serve only for their residual.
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

    def partialled_columns(self, clusters: Sequence[Array] = ()) -> int:
        """Degrees of freedom taken by absorbed effects and smooth terms, in one equation."""
        spans = [step.span for step in self.steps if step.partialled]
        return max((span.columns(clusters) for span in spans), default=0)

    @property
    def absorbed_factors(self) -> list[Array]:
        return [codes for step in self.steps for codes in step.span.factors]

    @property
    def generated(self) -> bool:
        """Whether a first step adds to the moments' variance."""
        return any(not step.partialled for step in self.steps)
