"""``Source``: everything that an estimator may know about a model.

Estimators never see a formula, a data frame or the kind of model. They get the moments, a place to
start, the maps back to the user's terms, and a few traits that change the arithmetic.

A new kind of model must give only the first four fields. With k parameters and q moments that need
no rescaling, and no bounds, this is a complete source::

    coordinates = Coordinates(np.eye(k), np.full(k, -np.inf), np.full(k, np.inf))
    Source(moments, coordinates, np.eye(q), start, one_step_root=np.eye(q))
"""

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
class Source:
    """A model's moments in the solvers' well-scaled coordinates, and its numerical traits.

    Attributes
    ----------
    moments : Moments
        The rows g_i(theta) and their derivatives. Required.
    coordinates : Coordinates
        The map from theta to the user's parameters, with their bounds and constraints. Required.
    moment_basis : array, q x q
        The user's moments are ``moment_basis @ g_i``. Required.
    start : array of k
        The theta at which a search begins. Required.
    box : Box or None
        The lower and upper bounds on theta, if there are any.
    first_steps : tuple of FirstStep
        The regressions whose fitted values enter the moments.
    one_step_root : array with q columns, or None
        A root R of one-step GMM's default weight matrix R'R. None takes the inverse of Z'Z, so
        moments with neither a ``product_form`` nor a ``metric`` must give it.
    conditioning : Conditioning or None
        The variables x, if the model says that E[u | x] = 0 for its residuals u.
    weighted : bool
        Whether the rows carry sampling weights.
    kinked : bool
        Whether the derivatives of the moments jump, as that of an absolute value does.
    coded_instruments : CodedInstruments or None
        The instruments, if they are kept as integer codes and not as columns. ``moments`` are then
        those of least squares, and serve only for their residual.
    instruments_hold_parameters : bool
        Whether some instruments depend on theta, so that an equation has several parts.
    stages : tuple of Stage
        The equations grouped by the formula that gave them, for sequential GMM.
    payoffs : tuple of (array of n, or None)
        For each part, the column that the placeholder of ``each=`` stands for. In asset pricing
        that is an asset's payoff, from which Hansen and Jagannathan's weight matrix is made.
    root_weight : array of n, or None
        The square roots of the sampling weights. Needed only to centre ``payoffs``.
    solved_out_effects : Span or None
        The fixed effects that the moments fit for themselves at each theta, as in a Poisson model.
    within_weighting : WithinInstruments or None
        With such effects, the weight matrix of 2SLS on instruments net of the effects. It takes the
        place of ``one_step_root``, as it can be computed again under any mass.
    separable : Separable or None
        The data and the model apart, if the moments are ``d_i - mu(theta)``.
    equation_rows : boolean array, n x parts, or None
        If ``where=`` gives equations rows of their own, the rows on which each holds.
    wide_differences : bool
        Whether some moments jump in theta, so that their slopes are differences over a wide step.
    model_name : str
        The words for the kind of model in a refusal, as in "2SLS does not apply to a QIF model".
    """

    moments: Moments
    coordinates: Coordinates
    moment_basis: Array
    start: Array
    box: Box | None = None
    first_steps: tuple[FirstStep, ...] = ()
    one_step_root: Array | None = None
    conditioning: Conditioning | None = None
    weighted: bool = False
    kinked: bool = False
    coded_instruments: CodedInstruments | None = None
    instruments_hold_parameters: bool = False
    stages: tuple[Stage, ...] = ()
    payoffs: tuple[Array | None, ...] = ()
    root_weight: Array | None = None
    solved_out_effects: Span | None = None
    within_weighting: WithinInstruments | None = None
    separable: Separable | None = None
    equation_rows: Array | None = None
    wide_differences: bool = False
    model_name: str = "this model"

    @property
    def inflation(self) -> float:
        """What every variance is multiplied by, to allow for the noise of a simulated model."""
        return 1.0 if self.separable is None else self.separable.inflation

    @property
    def jumps(self) -> bool:
        """Whether the moments, or their separable model, jump in theta and have no derivatives."""
        return self.wide_differences or (self.separable is not None and self.separable.jumps)

    @property
    def irregular_option(self) -> str:
        """The option that makes the equations irregular, for a refusal; empty if none does.

        A regular equation has one residual, on every row, as methods such as LIML require.
        """
        if self.instruments_hold_parameters:
            return "instruments that hold parameters"
        return "" if self.equation_rows is None else "where={...}"

    @property
    def irregular_or_constrained_option(self) -> str:
        """The option that makes the equations irregular or constrained; empty if none does."""
        if self.irregular_option:
            return self.irregular_option
        return "" if self.coordinates.constrained is None else "constraints="

    @property
    def has_generated_regressors(self) -> bool:
        """Whether a first step generates a variable, whose noise adds to the moments' variance."""
        return any(not step.partialled for step in self.first_steps)

    @property
    def absorbed_factors(self) -> list[Array]:
        """The integer codes of each factor whose effects are partialled out or solved out."""
        spans = [step.span for step in self.first_steps]
        if self.solved_out_effects is not None:
            spans.append(self.solved_out_effects)
        return [codes for span in spans for codes in span.factors]

    def partialled_columns(self, clusters: Sequence[Array] = ()) -> int:
        """The most degrees of freedom that absorbed effects and smooth terms take in one equation.

        Effects that are nested in one of the ``clusters``, given as integer codes, take none.
        """
        spans = [step.span for step in self.first_steps if step.partialled]
        if self.solved_out_effects is not None:
            spans.append(self.solved_out_effects)
        return max((span.columns(clusters) for span in spans), default=0)


@dataclass(frozen=True)
class Conditioning:
    """The variables x of a conditional moment restriction E[u | x] = 0, which ``given=`` names.

    Attributes
    ----------
    raw : array with n rows
        The variables as given, with a dummy for each level of a factor.
    standardised : array with n rows
        The same columns, centred and scaled so that distances between rows are free of their scale.
    root_weight : array of n
        The square roots of the sampling weights; ones if there are none.
    """

    raw: Array
    standardised: Array
    root_weight: Array


@dataclass(frozen=True)
class CodedInstruments:
    """What UJIVE needs of a linear equation, without forming the dummies of its instruments.

    Attributes
    ----------
    hat : Hat
        The least-squares projection on all instruments, computed from the factors' codes.
    response : array of n
        The left side, times the root of the weights, with nothing partialled out.
    regressors : mapping
        The endogenous regressors in the same form, by the position of their parameter.
    name : callable
        Given a row's position, says which instruments that row has, for an error message.
    """

    hat: Hat
    response: Array
    regressors: Mapping[int, Array]
    name: Callable[[int], str]


@dataclass(frozen=True)
class Stage:
    """The equations that one formula gave. Sequential GMM fits one stage after another.

    Attributes
    ----------
    name : str
        The formula's name, for an error message.
    parts : tuple of int
        The positions of its parts.
    parameters : tuple of int
        The positions of the user's parameters that it uses and no earlier stage does.
    moment_positions : tuple of int
        The positions of its moments among the user's moments.
    """

    name: str
    parts: tuple[int, ...]
    parameters: tuple[int, ...]
    moment_positions: tuple[int, ...] = ()
