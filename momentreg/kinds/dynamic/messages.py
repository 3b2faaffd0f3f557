"""What is said about a dynamic panel before any fit: its description, notes and warnings.

The messages follow Stata in calling the entities "groups". An ``InstrumentSet`` is one ``gmm()`` or
``iv()`` of the specification. It is *GMM-style* if it has lags. Otherwise it is *IV-style*, and its
terms are taken as strictly exogenous.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Sequence

import numpy as np

from momentreg.checks import listing, plural
from momentreg.formula.roles import cells
from momentreg.formula.specs import EquationSpec, LinearSpec
from momentreg.formula.terms import Term, term_label
from momentreg.kinds.dynamic.instrument_builder import FEWER_INSTRUMENTS
from momentreg.kinds.dynamic.instrument_sets import InstrumentSet, iv_style_terms
from momentreg.kinds.dynamic.moments.instruments import PanelInstruments
from momentreg.kinds.dynamic.options import DynamicOptions
from momentreg.kinds.dynamic.panel_data import PanelData
from momentreg.numerics.arrays import Array

_TRANSFORMS = {"fd": "first differences", "fod": "forward orthogonal deviations", "none": "none"}


def description(
    options: DynamicOptions, panel: PanelData, moments_per_set: Counter[str], n_left_out: int
) -> tuple[tuple[str, str], ...]:
    """The lines at the head of the summary, as (label, text).

    ``moments_per_set`` counts the moments in use by the label of their set of instruments, and
    ``n_left_out`` counts those that were empty or redundant.
    """
    transform = _TRANSFORMS[options.transform]
    if options.h < 3:
        transform += f", h = {options.h}"

    counts = panel.observations_per_entity()
    sizes = f"min {counts.min()}, mean {counts.mean():.2f}, max {counts.max()}"

    by_set = "; ".join(f"{label}: {count:,}" for label, count in moments_per_set.items())
    instruments = f"{moments_per_set.total():,} ({by_set})"
    if n_left_out:
        instruments += f"; {n_left_out:,} empty or redundant left out"
    return (
        ("Model", _model_name(options)),
        ("Transform", transform),
        ("Groups", f"{_entity_count(options, panel)}; observations per group: {sizes}"),
        ("Instruments", instruments),
    )


def _model_name(options: DynamicOptions) -> str:
    """What the summary calls the model."""
    if options.transform == "none":
        return "dynamic panel"
    if options.system:
        return "dynamic panel, system GMM moments"
    if options.ahn_schmidt:
        return "dynamic panel, Ahn-Schmidt GMM moments"
    return "dynamic panel, difference GMM moments"


def _entity_count(options: DynamicOptions, panel: PanelData) -> str:
    """The number of entities in use, in words, with the number in the data that are left out."""
    n_used = panel.stacking.n_entities
    codes = panel.sample.table.calendar().entity
    n_in_data = np.count_nonzero(np.bincount(codes[codes >= 0]))
    if n_in_data == n_used:
        return f"{n_used:,}"
    needed = "row" if options.system or options.transform == "none" else "difference"
    return f"{n_used:,} of {n_in_data:,} ({n_in_data - n_used:,} with no usable {needed} left out)"


def notes_on_levels(instrument_sets: Sequence[InstrumentSet]) -> Iterator[str]:
    """Note what is assumed of the IV-style instruments, if any, of the equation in levels."""
    in_levels = [instruments for instruments in instrument_sets if instruments.eq != "diff"]
    # The empty term is the intercept.
    labels = [term_label(term) for term in iv_style_terms(in_levels) if term]
    if labels:
        verb = "is" if len(labels) == 1 else "are"
        yield (
            f"In levels, the {plural('instrument', len(labels))} {listing(labels)} {verb} assumed "
            "to be uncorrelated with the entity's fixed effect."
        )


def warnings_of_many_instruments(
    panel: PanelData, instruments: PanelInstruments, n_moments: int
) -> Iterator[str]:
    """Warn if there are too many instruments for the entities: in all, or in some period.

    ``n_moments`` also counts Ahn and Schmidt's moments, which ``instruments`` does not hold.
    """
    n_entities = panel.stacking.n_entities
    if 2 * n_moments > n_entities:
        yield (
            f"There are {n_moments:,} instruments for {n_entities:,} groups. So many instruments "
            "overfit the endogenous regressors, which biases the estimates, and the J test can "
            f"hardly reject. {FEWER_INSTRUMENTS}"
        )
    saturated = _saturated_periods(panel, instruments)
    if len(saturated):
        labels = panel.period_labels()
        verb = "has" if len(saturated) == 1 else "have"
        yield (
            f"The {plural('period', len(saturated))} {listing(labels[t] for t in saturated)} "
            f"{verb} no more entities than period-specific instruments. Those instruments fit the "
            "regressors exactly, so the observations there are fitted as by least squares. "
            f"{FEWER_INSTRUMENTS}"
        )


def _saturated_periods(panel: PanelData, instruments: PanelInstruments) -> Array:
    """The periods in which an equation has no more entities than instruments of its own.

    A *position* is one equation, transformed or in levels, in one period. An instrument is a
    position's own if it serves no other.
    """
    stacking = panel.stacking
    moments_by_position = instruments.moment_ids
    positions_served = np.bincount(np.concatenate(moments_by_position), minlength=instruments.q)
    n_own = np.array([(positions_served[moments] == 1).sum() for moments in moments_by_position])
    n_entities = stacking.present.sum(axis=1)  # Those with a residual at each position.
    period = np.concatenate([stacking.transformed_periods, stacking.level_periods])
    return np.unique(period[n_entities <= n_own])


def warnings_of_invalid_instruments(
    equation: EquationSpec, instrument_sets: Sequence[InstrumentSet]
) -> Iterator[str]:
    """Warn of instruments that a linear equation itself shows to be correlated with the error.

    These are lags of the response that are too recent, and regressors that instrument themselves
    though they are made from the response or from an instrumented variable.

    ``cells`` lists what a term reads, as (column, offset in periods): ``lag(x, 2)`` reads (x, -2).
    """
    if not isinstance(equation, LinearSpec):
        return
    # The response may be an expression such as diff(y). Its latest columns carry the error.
    response_cells = equation.response.cells()
    response_offset = max((offset for _, offset in response_cells), default=0)
    response_columns = {name for name, offset in response_cells if offset == response_offset}

    not_exogenous = set(response_columns)
    for instruments in instrument_sets:
        if instruments.lags is None:
            continue
        first_lag = instruments.lags.first
        # The differenced error holds the errors of periods t and t - 1, and that in levels only t.
        least_valid_lag = 1 if instruments.eq == "level" else 2
        for term in instruments.terms:
            # A column of which only past values are instruments is not taken as exogenous.
            not_exogenous |= {name for name, offset in cells(term) if first_lag - offset > 0}
            offset = _latest_offset(term, response_columns)
            if offset is None:
                continue
            valid_start = least_valid_lag + offset - response_offset
            if first_lag < valid_start:
                yield (
                    f"{instruments.label} takes the response at a lag under {least_valid_lag}, "
                    "which is correlated with the error and so is not a valid instrument. Start it "
                    f"at {valid_start}."
                )

    regressors = set(map(frozenset, equation.regressors))
    doubtful = [
        term_label(term)
        for term in iv_style_terms(instrument_sets)
        if frozenset(term) in regressors and not_exogenous & _columns_of(term)
    ]
    doubtful = list(dict.fromkeys(doubtful))
    if doubtful:
        verb, pronoun = ("is", "it") if len(doubtful) == 1 else ("are", "them")
        yield (
            f"{listing(doubtful)} {verb} taken as strictly exogenous, but {verb} computed from the "
            f"response or from an instrumented variable. Name {pronoun} in endogenous= or "
            "predetermined=, or use gmm() in instruments=."
        )


def _columns_of(term: Term) -> set[str]:
    """The columns of the data that a term reads, at any lag."""
    return {name for name, _ in cells(term)}


def _latest_offset(term: Term, columns: set[str]) -> int | None:
    """The latest offset at which a term reads these columns; None unless it reads them all."""
    if not columns <= _columns_of(term):
        return None
    return max((offset for name, offset in cells(term) if name in columns), default=None)
