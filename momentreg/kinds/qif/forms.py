"""Choose between the classical and the fixed form of a QIF model, and drop redundant moments.

The moments of quadratic inference functions (QIF) are the residuals y - mu times
*multipliers*, which are made of the mean's derivatives, the variances and a basis matrix. In the
*classical* form both move with the parameters. That form fails in two ordinary designs. In both,
the weight matrix scales up a tiny difference between two moments, and the fit mistakes its noise
for information.

- If the mean barely varies within entities, as when a slope is near zero, some moments are nearly
  multiples of others. Their difference moves with the slope, which then seems precisely known.
- If all but a few entities have the same periods, some combination of moments is zero outside those
  few. Such a combination is called *thin*. Its variance is estimated from the few alone, and can be
  far too small. With a rare outcome it takes many entities to escape this, as only those with an
  event show the variance.

The *fixed* form cures the first by holding the multipliers at the GLM estimate, which makes them
instruments. It cures the second by leaving the thin combinations out.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from momentreg.checks import plural
from momentreg.errors import ConvergenceError
from momentreg.kinds.qif.fixed_moments import FixedQifMoments
from momentreg.kinds.qif.moments import QifMoments
from momentreg.kinds.qif.spurious_information import spurious_information_share
from momentreg.kinds.qif.usable_instruments import UsableInstruments
from momentreg.models import preparation
from momentreg.models.columns.stacks import warn_dropped
from momentreg.moments.source import Source
from momentreg.numerics.linalg import independent_columns

FORMS = ("auto", "classical", "fixed")
# The most spurious information, as a share of the real, with which the classical form is sound.
# With 200 entities, the classical 5% test rejects 8 to 10% of true nulls if the share is 0.2 to
# 0.5, and 11 to 15% if it is 0.5 to 2. The fixed form rejects 7 to 8%.
_MOST_SPURIOUS_INFORMATION = 0.3


@dataclass(frozen=True)
class ChosenForm:
    """The moments in their final form, and what the summary says about them.

    Attributes
    ----------
    source : Source
        The moments that remain, ready for the estimators.
    moment_names : list of str
        Their names.
    description : str
        The form, in words.
    notes : tuple of str
        Messages that every fit repeats.
    flaw : str or None
        Why the classical form is not sound in this sample, as a clause, if the user chose it
        anyway.
    """

    source: Source
    moment_names: list[str]
    description: str
    notes: tuple[str, ...] = ()
    flaw: str | None = None


def choose_form(form: str, source: Source, classical: QifMoments, names: list[str]) -> ChosenForm:
    """Put the model in the form that was asked for; ``"auto"`` is the classical one if it is sound.

    ``source`` holds all the ``classical`` moments, and ``names`` has their names.
    """
    try:
        fixed = FixedQifMoments.fitted(classical, source.start)
    except ConvergenceError:
        if form == "fixed":
            raise
        # Without the GLM estimate, there is no fixed form and no way to look for flaws.
        return _classical_form(source, classical, names, flaw=None)
    usable = UsableInstruments.of(fixed)
    if not classical.starts_with_glm:
        # Without the identity the one-step estimate cannot be the GLM, so it weights as 2SLS does.
        source = replace(source, one_step_root=usable.combinations.T)
    if form == "fixed":
        return _fixed_form(source, fixed, usable, names, flaw=None)
    flaw = _flaw_of_classical(fixed, usable)
    if form == "auto" and flaw:
        return _fixed_form(source, fixed, usable, names, flaw=flaw)
    return _classical_form(source, classical, names, flaw=flaw)


def _flaw_of_classical(fixed: FixedQifMoments, usable: UsableInstruments) -> str | None:
    """Why the classical form is not sound in this sample, as a clause; None if it is sound."""
    # Gaussian multipliers are constants, so they add no spurious information.
    if not fixed.linear and spurious_information_share(fixed) > _MOST_SPURIOUS_INFORMATION:
        return "some moments are nearly collinear, as happens when a slope is near zero"
    if usable.n_thin:
        return "some combination of the moments rests on very few entities or events"
    return None


def _classical_form(
    source: Source, classical: QifMoments, names: list[str], *, flaw: str | None
) -> ChosenForm:
    """The classical form without its redundant moments. Any ``flaw`` is kept for a caution."""
    notes: list[str] = []
    # A moment is redundant only if it is so at other values than the starting ones too.
    second_point = preparation.point_near_start(source)
    source, kept = preparation.drop_redundant_moments(
        source, names, notes, second_point, classical.matrices.entity
    )
    return ChosenForm(source, [names[j] for j in kept], "classical", tuple(notes), flaw)


def _fixed_form(
    source: Source,
    fixed: FixedQifMoments,
    usable: UsableInstruments,
    names: list[str],
    *,
    flaw: str | None,
) -> ChosenForm:
    """The fixed form, with a note if a ``flaw`` of the classical one led to it.

    Its internal moments use the ``usable`` instruments, which leave out the collinear and the thin
    combinations. They are orthonormal: all the instruments times ``usable.combinations``. In turn,
    ``usable.loadings`` gives each original instrument in terms of them.
    """
    collinear = [name for j, name in enumerate(names) if j not in usable.independent]
    notes = warn_dropped(collinear, "moment", "collinear with the other moments")
    if flaw:
        notes.append(
            "The fit uses the fixed form of QIF (form='fixed'), because in the classical one "
            f"{flaw}."
        )

    # Each row gives one of the user's moments as a combination of the internal ones.
    kept = usable.independent
    moment_basis = (source.moment_basis @ usable.loadings)[kept]
    if usable.n_thin:
        # There are now fewer internal moments than named ones. Keep the first independent names.
        independent_rows, _, _ = independent_columns(moment_basis.T)
        independent_rows = independent_rows[: moment_basis.shape[1]]
        moment_basis = moment_basis[independent_rows]
        kept = [kept[j] for j in independent_rows]
        notes.append(
            f"Left out {usable.n_thin} {plural('combination', usable.n_thin)} of the moments that "
            "only a few entities or events inform, as the variance cannot be estimated from so few."
        )

    # The one-step estimate weights equally as many leading moments as before: the GLM's, or all.
    assert source.one_step_root is not None
    source = replace(
        source,
        moments=fixed.combined(usable.combinations),
        moment_basis=moment_basis,
        start=fixed.pilot,
        one_step_root=np.eye(len(source.one_step_root), len(kept)),
    )
    description = "fixed, with the factors of the GLM estimate"
    return ChosenForm(source, [names[j] for j in kept], description, tuple(notes))
