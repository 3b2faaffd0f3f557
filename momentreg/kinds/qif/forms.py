"""Choose between the classical and the fixed form of a QIF model, and drop redundant moments.

The classical moments fail in two ordinary designs. In both, the weight matrix scales up a tiny
difference between two moments, and the fit mistakes its noise for information.

- If the mean barely varies within entities, as when a slope is near zero, some moments are nearly
  multiples of others. Their difference moves with the slope, which then seems precisely known.
- If all but a few entities have the same periods, some difference of moments is zero outside those
  few. Its variance is then estimated from them alone, and can be far too small. With a rare outcome
  it takes many entities to escape this, as only those with an event show the variance.

The fixed form cures the first by holding the moments' factors at the GLM estimate, and the second
by leaving that difference out.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from momentreg.checks import plural
from momentreg.errors import ConvergenceError, IdentificationError
from momentreg.kinds.qif.fixed_moments import FixedQifMoments
from momentreg.kinds.qif.moments import FAMILIES, QifMoments
from momentreg.models import preparation
from momentreg.models.columns.whitening import warn_dropped
from momentreg.moments.source import Source
from momentreg.numerics.arrays import Array, group_sums, reciprocal, scaled
from momentreg.numerics.linalg import (
    COLLINEAR,
    independent_columns,
    triangle,
    triangular_inverse,
)

FORMS = ("auto", "classical", "fixed")
# With 200 entities, the classical 5% test rejects 8 to 10% of true nulls if the share of spurious
# information is 0.2 to 0.5, and 11 to 15% if it is 0.5 to 2. The fixed form rejects 7 to 8%.
MOST_NOISE = 0.3
# A variance from m entities is too small by a factor of 20 in 18%, 5% and 1.5% of samples for
# m = 1, 2 and 3.
FEWEST_ENTITIES = 3.5
# The share of the GLM's information that a list of matrices without the identity must keep.
LEAST_INFORMATION = 0.05


@dataclass(frozen=True)
class Formed:
    """The moments in their final form, their names, and what the summary says about them."""

    source: Source
    names: list[str]
    description: tuple[tuple[str, str], ...] = ()
    notes: tuple[str, ...] = ()
    cautions: tuple[str, ...] = ()


def in_form(form: str, source: Source, classical: QifMoments, names: list[str]) -> Formed:
    """The model in the form that was asked for; ``"auto"`` is the classical one if it is sound."""
    try:
        fixed = FixedQifMoments.fitted(classical, source.start)
    except ConvergenceError:
        if form == "fixed":
            raise
        return _classical(source, classical, names, "")
    span = _InstrumentSpan.of(fixed)
    if not classical.panel.is_identity(classical.matrices[0]):
        # Without the identity the first step cannot be the GLM, so it weights as 2SLS does.
        source = replace(source, first_root=span.forward.T)
    if form == "fixed":
        return _fixed(source, fixed, span, names, "")
    flaw = _flaw_of_classical(fixed, span)
    if form == "auto" and flaw:
        return _fixed(source, fixed, span, names, flaw)
    return _classical(source, classical, names, flaw)


def _classical(source: Source, moments: QifMoments, names: list[str], flaw: str) -> Formed:
    """The classical form, with a caution if it has a ``flaw`` in this sample."""
    notes: list[str] = []
    other = preparation.nearby(source)
    source, kept = preparation.drop_redundant(source, names, notes, other, moments.panel.entity)
    caution = (
        f"In the classical form, {flaw}. Standard errors may then be far too small. Build the "
        "model with form='fixed'."
    )
    return Formed(
        source,
        [names[j] for j in kept],
        (("Form", "classical"),),
        tuple(notes),
        (caution,) if flaw else (),
    )


def _fixed(
    source: Source, fixed: FixedQifMoments, span: _InstrumentSpan, names: list[str], flaw: str
) -> Formed:
    """The fixed form, with a note if a ``flaw`` of the classical one led to it."""
    collinear = [name for j, name in enumerate(names) if j not in span.independent]
    notes = warn_dropped(collinear, "moment", "collinear with the other moments")
    if flaw:
        notes.append(f"The fit uses the fixed form, because in the classical one {flaw}.")
    # The user's moments, as combinations of those that remain.
    loadings = (source.moment_basis @ span.back)[span.independent]
    kept = span.independent
    if span.thin:
        places = independent_columns(loadings.T)[0][: loadings.shape[1]]
        loadings, kept = loadings[places], [kept[j] for j in places]
        notes.append(
            f"Left out {span.thin} {plural('combination', span.thin)} of the moments that only a "
            "few entities or events inform, as the variance cannot be estimated from so few."
        )
    assert source.first_root is not None
    source = replace(
        source,
        moments=fixed.combined(span.forward),
        moment_basis=loadings,
        start=fixed.pilot,
        first_root=np.eye(len(source.first_root), len(kept)),
    )
    description = (("Form", "fixed, with the factors of the GLM estimate"),)
    return Formed(source, [names[j] for j in kept], description, tuple(notes))


@dataclass(frozen=True)
class _InstrumentSpan:
    """The part of the fixed form's instruments Z that a weight matrix can use.

    ``Z @ forward`` is an orthonormal basis of it, and ``Z @ forward @ back.T`` is the projection of
    Z on it. ``independent`` lists the columns of Z that are not collinear with earlier ones.
    ``thin`` counts the directions that were left out because few entities inform them.
    """

    forward: Array
    back: Array
    independent: list[int]
    thin: int

    @classmethod
    def of(cls, fixed: FixedQifMoments) -> _InstrumentSpan:
        instruments = fixed.instruments
        small = triangle(instruments)
        floor = COLLINEAR * _natural_sizes(fixed.classical, fixed.glm_instruments)
        independent, image, upper = independent_columns(small, floor)
        forward = np.eye(fixed.q)[:, independent] @ triangular_inverse(upper)
        if not fixed.classical.panel.is_identity(fixed.classical.matrices[0]):
            _require_informative(instruments @ forward, fixed.glm_instruments)
        # The first k moments identify the parameters, so only the others can be left out.
        wide = _widely_informed(instruments @ forward[:, fixed.k :], fixed)
        rotation = np.eye(len(independent))
        rotation = np.hstack([rotation[:, : fixed.k], rotation[:, fixed.k :] @ wide])
        thin = len(independent) - rotation.shape[1]
        return cls(forward @ rotation, small.T @ image @ rotation, independent, thin)


def _require_informative(orthonormal: Array, glm_instruments: Array) -> None:
    """Refuse basis matrices that keep almost none of the GLM's information on some parameter.

    The shares that they keep are the squared canonical correlations of the two sets of instruments.
    """
    glm_basis = glm_instruments @ triangular_inverse(triangle(glm_instruments))
    overlap = orthonormal.T @ glm_basis
    share = max(np.linalg.eigvalsh(overlap.T @ overlap)[0], 0.0)
    if share < LEAST_INFORMATION:
        raise IdentificationError(
            f"The matrices in corr keep only {share:.1%} of the information on some combination of "
            "the parameters, so its standard error cannot be trusted. Add the identity matrix to "
            "the list."
        )


def _natural_sizes(model: QifMoments, glm_columns: Array) -> Array:
    """The length that each moment's column would have if its basis matrix cancelled nothing."""
    scales = [model.panel.largest_entry(matrix) for matrix in model.matrices]
    return np.kron(scales, np.linalg.norm(glm_columns, axis=0))


def _widely_informed(orthonormal: Array, fixed: FixedQifMoments) -> Array:
    """A basis of the combinations of some orthonormal instruments that enough entities inform.

    Let H_i be the cross-product of entity i's rows z_t, so that the H_i sum to the identity, and
    let k_t be the outcome's excess kurtosis. The eigenvalues of

        sum_i H_i H_i + 2 sum_t k_t |z_t|^2 z_t z_t'

    measure how few entities inform each combination. One that m entities share equally has the
    eigenvalue 1/m. If the outcome is rare, the second sum adds 2/e for e expected events.
    """
    width, entity = orthonormal.shape[1], fixed.classical.panel.entity
    lengths = (orthonormal**2).sum(axis=1)
    kurtosis = FAMILIES[fixed.classical.family].kurtosis(fixed.deviation**2)
    rarity = 2 * np.maximum(kurtosis, 0.0) * lengths
    # No eigenvalue exceeds this bound, which saves the work below in most panels.
    if (np.bincount(entity, lengths).max() + rarity.max()) * FEWEST_ENTITIES <= 1:
        return np.eye(width)
    squares = orthonormal.T @ scaled(orthonormal, rarity)
    for column in orthonormal.T:
        products = group_sums(scaled(orthonormal, column), entity, entity.max() + 1)
        squares += products.T @ products
    values, vectors = np.linalg.eigh(squares)
    wide = values * FEWEST_ENTITIES <= 1
    return np.eye(width) if wide.all() else vectors[:, wide]


def _flaw_of_classical(fixed: FixedQifMoments, span: _InstrumentSpan) -> str:
    """Why the classical form is not sound in this sample; empty if it is."""
    if not fixed.linear and _noise_share(fixed) > MOST_NOISE:
        return "some moments are nearly collinear, as happens when a slope is near zero"
    if span.thin:
        return "some combination of the moments rests on very few entities or events"
    return ""


def _noise_share(fixed: FixedQifMoments) -> float:
    """The spurious information in the classical form, as a share of the real information.

    The classical Jacobian is the fixed form's, G, plus a term N_i for each entity that comes from
    the moving factors and has mean zero. For the moments' covariance S, the information
    ``G'S^-1 G`` thus gains ``sum_i N_i'S^-1 N_i`` on average. This gives the largest ratio of the
    two over all combinations of the parameters.
    """
    entity = fixed.classical.panel.entity
    entities = entity.max() + 1
    held, moving = fixed.at(fixed.pilot), fixed.classical.at(fixed.pilot)
    small = triangle(group_sums(held.rows(), entity, entities))
    glm_scores = scaled(fixed.glm_instruments, held.residual.value)
    units = reciprocal(_natural_sizes(fixed.classical, glm_scores))
    _, sizes, directions = np.linalg.svd(small * units)
    sizes = np.pad(sizes, (0, fixed.q - len(sizes)))
    # A combination that is zero at every value of the parameters has no noise to scale up.
    root = scaled(directions * units, 1 / np.maximum(sizes, COLLINEAR))
    noise = np.zeros((fixed.k, fixed.k))
    for combination in root:
        terms = group_sums(moving.pull(combination) - held.pull(combination), entity, entities)
        noise += terms.T @ terms
    whitening = triangular_inverse(triangle(root @ held.jacobian(fixed.mass)))
    shares = whitening.T @ noise @ whitening
    return float(np.linalg.eigvalsh(shares)[-1]) if np.isfinite(shares).all() else np.inf
