"""What a dynamic panel's summary describes, and what its fits warn of."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Sequence

import numpy as np

from momentreg.checks import listing
from momentreg.formula.equations import EquationSpec, LinearSpec
from momentreg.formula.roles import cells
from momentreg.formula.terms import term_label
from momentreg.kinds.dynamic.columns import FEWER
from momentreg.kinds.dynamic.frame import PanelFrame
from momentreg.kinds.dynamic.grammar import Group
from momentreg.kinds.dynamic.moments.instruments import PanelInstruments
from momentreg.kinds.dynamic.options import DynamicOptions
from momentreg.numerics.arrays import Array

_TRANSFORMS = {"fd": "first differences", "fod": "forward orthogonal deviations", "none": "none"}


def description(
    options: DynamicOptions, frame: PanelFrame, shares: Counter[str], left_out: int
) -> Iterator[tuple[str, str]]:
    kind = "system" if options.system else "Ahn-Schmidt" if options.ahn_schmidt else "difference"
    yield (
        "Model",
        "dynamic panel" + ("" if options.transform == "none" else f", {kind} GMM moments"),
    )
    yield (
        "Transform",
        _TRANSFORMS[options.transform] + (f", h = {options.h}" if options.h < 3 else ""),
    )
    counts = observations(frame, options.system)
    sizes = f"min {counts.min()}, mean {counts.mean():.2f}, max {counts.max()}"
    yield "Groups", f"{_entities(options, frame, len(counts))}; observations per group: {sizes}"
    each = "; ".join(f"{label}: {size:,}" for label, size in shares.items())
    gone = f"; {left_out:,} empty or redundant left out" if left_out else ""
    yield "Instruments", f"{shares.total():,} ({each}){gone}"


def _entities(options: DynamicOptions, frame: PanelFrame, used: int) -> str:
    """The number of entities in use, and of those in the data that are left out."""
    codes = frame.sample.table.calendar().entity
    total = np.count_nonzero(np.bincount(codes[codes >= 0]))
    if total == used:
        return f"{used:,}"
    needed = "row" if options.system or options.transform == "none" else "difference"
    return f"{used:,} of {total:,} ({total - used:,} with no usable {needed} left out)"


def observations(frame: PanelFrame, system: bool) -> Array:
    """By entity: its slots, or in a system its usable rows."""
    return (frame.fields.usable if system else frame.fields.transform.present).sum(axis=0)


def assumptions(groups: Sequence[Group]) -> Iterator[str]:
    terms = [t for g in groups if g.lags is None and g.eq != "diff" for t in g.terms if t]
    if terms:
        yield (
            f"In levels, the instruments {listing(map(term_label, terms))} are assumed to be "
            "uncorrelated with the entity's effect."
        )


def too_many(frame: PanelFrame, z: PanelInstruments, q: int) -> Iterator[str]:
    groups, fields = len(frame.first), frame.fields
    if 2 * q > groups:
        yield (
            f"There are {q:,} instruments for {groups:,} groups. So many overfit the endogenous "
            f"regressors, and J can hardly reject. {FEWER}"
        )
    uses = np.bincount(np.concatenate(z.places), minlength=z.q)
    own = np.array([(uses[places] == 1).sum() for places in z.places])
    full = np.concatenate([fields.slots, fields.periods])[fields.mask.sum(axis=1) <= own]
    if len(full):
        labels = frame.period_labels()
        yield (
            f"The period {listing(labels[t] for t in np.unique(full))} has no more entities than "
            f"instruments of its own, so it is fitted as by least squares. {FEWER}"
        )


def doubtful_roles(equation: EquationSpec, groups: Sequence[Group]) -> Iterator[str]:
    if not isinstance(equation, LinearSpec):
        return
    latest = max((period for _, period in equation.response.cells()), default=0)
    response = {name for name, period in equation.response.cells() if period == latest}
    instrumented = set(response)
    for group in groups:
        for term in group.terms if group.lags else ():
            assert group.lags is not None
            read, least = cells(term), 1 if group.eq == "level" else 2
            instrumented |= {name for name, at in read if group.lags[0] - at > 0}
            moves = [at for name, at in read if name in response]
            if (
                response <= {name for name, _ in read}
                and moves
                and group.lags[0] + latest - max(moves) < least
            ):
                yield (
                    f"{group.label} takes the response at a lag under {least}, which is correlated "
                    f"with the error. Start it at {least + max(moves) - latest}."
                )
    regressors = set(map(frozenset, equation.regressors))
    exogenous = [t for g in groups if g.lags is None for t in g.terms if frozenset(t) in regressors]
    tied = [term_label(t) for t in exogenous if instrumented & {name for name, _ in cells(t)}]
    if tied:
        yield (
            f"{listing(dict.fromkeys(tied))} is taken as strictly exogenous, but uses a column of "
            "the response or of an instrumented variable. Name it as endogenous or predetermined, "
            "or in gmm()."
        )
