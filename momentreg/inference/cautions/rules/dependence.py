"""Rules on correlation between rows that the covariance misses, or cannot measure well.

A row's *score* is its contribution to an estimate's error: in least squares, the residual times the
regressor with the others partialled out. Only correlation between scores changes a variance.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial

import numpy as np

from momentreg.calls import Code, literal
from momentreg.inference.cautions.case import Case
from momentreg.inference.cautions.checks import main_parameter
from momentreg.inference.cautions.pvalues import OF_ESTIMATES, PValue
from momentreg.inference.cautions.records import Finding, Remedy, Rule
from momentreg.inference.cautions.sizes import ALPHA, NORMAL_CRITICAL, scaled_size
from momentreg.numerics.arrays import Array
from momentreg.numerics.groupings import crossed, is_nested

PERSISTENT = Rule(
    "Persistent series",
    "the residuals and the regressors are serially correlated, and this fit captures only part of "
    "that. The standard error of {parameter} may be {shortfall:.0%} too small.",
)
SHORT_SERIES = Rule(
    "Short series",
    "with these lags, the {periods:,} periods give only about {df:.0f} independent pieces of "
    "information on each standard error.",
)
DISTANT_CORRELATION = Rule(
    "Spatial correlation",
    "the residuals and the regressors are still correlated between places near the cutoff, so the "
    "standard error of {parameter} may be at least {shortfall:.0%} too small.",
)
FEW_PLACES = Rule(
    "Few independent places",
    "the cutoff is so wide that the standard error of {parameter} rests on only about {df:.0f} "
    "independent areas.",
)
IGNORED_GROUPS = Rule(
    "Correlated observations",
    "this fit treats its {units} as independent, but clustering by {group} makes the standard "
    "error of {parameter} {ratio:.1f} times as large.",
)
IGNORED_AUTOCORRELATION = Rule(
    "Serial correlation",
    "this fit treats the periods as independent, but the residuals and the regressors are "
    "serially correlated. The standard error of {parameter} may be {shortfall:.0%} too small.",
)

# The tests whose variance is estimated without the null, so that its noise makes them reject more.
_HARMED_BY_NOISE = (*OF_ESTIMATES, PValue.WALD_FORM, PValue.ENDOGENEITY)
# Below this captured share, a caution blames the correlation that is missed, and not the noise.
_MOSTLY_CAPTURED = 0.9
# Bartlett's kernel with nu degrees of freedom loses this many of them to the estimate itself.
_LOST_TO_ESTIMATE = 1.5
# Correlation that the fit ignores must be so many standard errors from zero.
_SIGNIFICANT = 3.0
_SIGNIFICANT_IN_TIME = 1.5


def kernel_limits(case: Case) -> Iterator[Finding]:
    """A kernel in time or space misses distant correlation if narrow, and is noisy if wide."""
    dependence = case.procedure.dependence
    if not dependence.serial and not dependence.spatial:
        return
    for j, label in case.functions():
        kernel = case.evidence.captured(j, dependence)
        df = kernel.degrees if dependence.serial else case.effective_places(j)
        if kernel.captured < _MOSTLY_CAPTURED or case.pvalue not in _HARMED_BY_NOISE:
            rule = PERSISTENT if dependence.serial else DISTANT_CORRELATION
        elif dependence.own_degrees is not None:
            rule = PERSISTENT
        else:
            rule = SHORT_SERIES if dependence.serial else FEW_PLACES
        figures = {"shortfall": 1 - kernel.captured**0.5, "periods": kernel.periods, "df": df}
        check = None
        if dependence.spatial:
            check = _other_cutoff(case, label, 2.0 if rule is DISTANT_CORRELATION else 0.5)
        excess = _excess_of_kernel(case, kernel.captured, df)
        yield Finding(rule, label, figures, excess, check=check)


def _other_cutoff(case: Case, label: str, multiple: float) -> Remedy:
    """A check of Conley's standard error: the same at a multiple of the cutoff."""
    keywords = dict(case.typed.fit_arguments.get("cov_kwds", {}))
    for key, value in keywords.items():
        if literal(value) is None:  # The coordinates were given as arrays.
            keywords[key] = Code(f'result.fit_arguments["cov_kwds"]["{key}"]')
    keywords["cutoff"] = multiple * case.procedure.options.cutoff
    code = f"{case.typed.refit({'cov_kwds': keywords})}.bse[{literal(main_parameter(case, label))}]"
    advice = (
        "No cure is known. Compute the standard error at another cutoff with {code}, and report "
        "the larger of the two."
    )
    return Remedy(advice, code, cures=False)


def _excess_of_kernel(case: Case, captured: float, df: float) -> float:
    """What a kernel adds to the size, given the share that it captures and its df."""
    if case.pvalue not in _HARMED_BY_NOISE:
        return scaled_size(NORMAL_CRITICAL, captured) - ALPHA
    critical = case.critical_value
    if case.procedure.dependence.own_degrees is not None:
        return scaled_size(critical, captured, df) - ALPHA
    size = scaled_size(critical, captured * max(1 - _LOST_TO_ESTIMATE / df, 0.3), df)
    # The rule on few units counts what these units would give if they were independent.
    n_units = case.n_units
    return size - scaled_size(critical, 1 - 1 / n_units, n_units - 1)


def ignored_groups(case: Case) -> Iterator[Finding]:
    """The model knows of groups, within which scores are correlated that the fit takes for not."""
    dependence = case.procedure.dependence
    if not dependence.has_independent_groups:
        return
    clusters = dependence.one_way_clusters
    for grouping in case.figures.groupings:
        if not grouping.is_enough_to_cluster:
            continue
        measure = partial(_clustered_ratios, case, clusters, grouping.codes)
        ratios = case.evidence.kept(("clustered", id(grouping.codes)), clusters, measure)
        for j, label in case.functions():
            # Absorbing the effects alone gives some of the ratio, which another rule counts.
            unexplained = ratios[j] * (1 - case.absorbed_share)
            if unexplained > 1:
                group = _group_name(grouping.name)
                figures = {"units": case.unit_name, "group": group, "ratio": ratios[j] ** 0.5}
                excess = scaled_size(NORMAL_CRITICAL, 1 / unexplained) - ALPHA
                yield Finding(IGNORED_GROUPS, label, figures, excess)


def _group_name(name: object) -> str:
    """The grouping's name for a sentence. Entities that were given as an array have none."""
    return name if isinstance(name, str) else "entity"


def _clustered_ratios(case: Case, clusters: Array | None, groups: Array) -> list[float]:
    """Each function's variance with ``groups`` as further clusters, over its variance without.

    The ratio is one unless it is clearly larger. A *cell* is a row, or a cluster's rows in one
    group. What the groups add is the sum of ``s_i s_k`` over the pairs of different cells in one
    group. If the cells' scores s are independent, that has mean zero and variance ``2 sum s_i^2
    s_k^2``.
    """
    ratios = [1.0] * len(case.evidence.subject.labels)
    cells = None
    group_of_cell = groups
    if clusters is not None:
        if is_nested(groups, clusters):
            return ratios
        cells = crossed(clusters, groups)
        group_of_cell = np.empty(int(cells.max()) + 1, dtype=groups.dtype)
        group_of_cell[cells] = groups
    for j, _ in case.functions():
        scores = case.evidence.spread.scores(j)
        of_units = scores if clusters is None else np.bincount(clusters, scores)
        of_cells = scores if cells is None else np.bincount(cells, scores)
        squares = of_cells**2
        added = (np.bincount(group_of_cell, of_cells) ** 2).sum() - squares.sum()
        of_pairs = (np.bincount(group_of_cell, squares) ** 2).sum() - squares @ squares
        variance = of_units @ of_units
        if variance > 0 and added > _SIGNIFICANT * np.sqrt(2 * max(of_pairs, 0.0)):
            ratios[j] = float(1 + added / variance)
    return ratios


def ignored_autocorrelation(case: Case) -> Iterator[Finding]:
    """The rows are a time series, and their scores are autocorrelated."""
    if not case.procedure.dependence.independent or not case.figures.is_one_series:
        return
    for j, label in case.functions():
        rho = case.evidence.persistence(j)
        if rho > _SIGNIFICANT_IN_TIME / case.fit.n**0.5:
            captured = (1 - rho) / (1 + rho)  # Of the variance of an AR(1)'s mean.
            excess = scaled_size(case.critical_value, captured) - ALPHA
            yield Finding(IGNORED_AUTOCORRELATION, label, {"shortfall": 1 - captured**0.5}, excess)
