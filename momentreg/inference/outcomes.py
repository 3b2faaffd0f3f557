"""The records that users get back from a test or a confidence set, and two ways to make a test's.

Every record has a ``note``, which prints under it. Checking whether a p-value deserves a caution
can be slow, so the note may be given as a function, which runs only if the note is read.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Any

from momentreg.calls import wrap_prose
from momentreg.errors import Inspectable, warn
from momentreg.numerics.distributions import Law, tail

#: The name of the jackknife test of strength. Saved files hold it, so it must never change.
F_TILDE_TEST = "Jackknife F-tilde test"
_CHI_SQUARED = Law()
_LINE_WIDTH = 80
_EMPTY_SET = "empty: the test rejects every value, which is evidence against the model itself"


@dataclass(frozen=True)
class Note:
    """What prints under an outcome: a ``remark``, and then the ``cautions`` on its p-value.

    A caution is a ``Caution`` record, or any other object whose text is whole sentences.
    """

    remark: str = ""
    cautions: tuple[Any, ...] = ()

    def __str__(self) -> str:
        cautions = [f"Caution: {caution}" for caution in self.cautions]
        return " ".join([self.remark, *cautions]).strip()


NO_NOTE = Note()
#: What an attribute ``note`` may be set to. A function is called when the note is first read.
NoteSource = str | Note | Callable[[], Note]


def note_of(outcome: Noted) -> Note:
    """An outcome's note as data, for code that needs its cautions one by one."""
    attributes = vars(outcome)
    if callable(attributes["note"]):
        attributes["note"] = attributes["note"]()
    note = attributes["note"]
    return note if isinstance(note, Note) else Note(note)


class LazyNote:
    """The descriptor of an attribute ``note``. It is set to a ``NoteSource``, and reads as text."""

    def __get__(self, instance: Any, owner: Any = None) -> str:
        if instance is None:
            return ""  # A dataclass reads the field's default from the class.
        return str(note_of(instance))

    def __set__(self, instance: Any, value: NoteSource) -> None:
        vars(instance)["note"] = value


class Noted(Inspectable):
    """The base of every outcome that has a lazily computed ``note``."""

    note = LazyNote()

    def __getstate__(self) -> dict[str, Any]:
        """Pickle the note itself, and not the function behind it, which holds the whole fit."""
        return vars(self) | {"note": note_of(self)}


@dataclass(frozen=True, repr=False)
class HypothesisTest(Noted):
    """The outcome of a test.

    Attributes
    ----------
    name : str
        The name of the test.
    null : str
        Its null hypothesis, in words.
    statistic : float
        The test statistic. It is NaN if the test is unavailable, and ``note`` then says why.
    pvalue : float
        The p-value, or NaN if the test is unavailable.
    df : int
        The number of restrictions.
    distribution : str
        The distribution from which the p-value comes, such as ``"chi2(2)"``.
    df_denom : float or None
        The denominator degrees of freedom, if the statistic is an F.
    note : str
        A remark or a caution on this test, or the empty string.
    """

    name: str
    null: str
    statistic: float
    pvalue: float
    df: Any
    distribution: str
    df_denom: float | None = None
    note: LazyNote = LazyNote()

    def __repr__(self) -> str:
        result = (
            f"Statistic: {self.statistic:.4f}   {self.distribution}   p-value: {self.pvalue:.4f}"
        )
        if math.isnan(self.statistic):
            result = "Unavailable"
        return _wrapped([self.name, f"Null hypothesis: {self.null}", result, self.note])


@dataclass(frozen=True, repr=False)
class StrengthTest(HypothesisTest):
    """The outcome of a test whose null hypothesis is that the instruments are weak.

    It also has the other attributes of ``HypothesisTest``.

    Attributes
    ----------
    critical_value : float
        The test rejects weak instruments if the statistic is above this value.
    df : float
        The effective degrees of freedom; for the jackknife test, the number of instruments.
    """

    critical_value: float = math.nan

    def __repr__(self) -> str:
        return f"{super().__repr__()}\nCritical value: {self.critical_value:.4f}"


@dataclass(frozen=True, repr=False)
class FTest(HypothesisTest):
    """The outcome of an F test: a ``HypothesisTest`` that also has statsmodels' names.

    Attributes
    ----------
    fvalue : float
        The F statistic, which is also in ``statistic``.
    df_num : int
        The number of restrictions, which is also in ``df``.
    """

    @classmethod
    def of(cls, test: HypothesisTest, df_denom: int) -> FTest:
        """Restate a Wald test as an F test.

        Parameters
        ----------
        test : HypothesisTest
            The Wald test. If it is an F test already, its numbers are kept.
        df_denom : int
            The denominator degrees of freedom to give to a chi-squared test.

        Returns
        -------
        FTest
        """
        as_f = test
        if test.df_denom is None:
            as_f = chi2_test(test.name, test.null, test.statistic, test.df, Law(df_denom))
        return replace(cls(**vars(as_f)), name="F test", note=lambda: note_of(test))

    @property
    def fvalue(self) -> float:
        """The F statistic."""
        return self.statistic

    @property
    def df_num(self) -> int:
        """The numerator degrees of freedom, which are the number of restrictions."""
        return self.df


@dataclass(frozen=True, repr=False)
class ConfidenceSet(Noted):
    """The values of one parameter that a test does not reject.

    The set may be empty, in several pieces, or unbounded. To ask whether it holds a value, write
    ``value in confidence_set``.

    Attributes
    ----------
    parameter : str
        The name of the parameter.
    test : str
        The name of the test that was inverted.
    alpha : float
        One minus the confidence level.
    intervals : list of (float, float)
        Disjoint intervals in increasing order. The list may be empty, and ends may be infinite.
    note : str
        A remark or a caution on this set, or the empty string.
    """

    parameter: str
    test: str
    alpha: float
    intervals: list[tuple[float, float]]
    note: LazyNote = LazyNote()

    def __contains__(self, value: float) -> bool:
        return any(low <= value <= high for low, high in self.intervals)

    def __repr__(self) -> str:
        pieces = [_interval_text(low, high) for low, high in self.intervals]
        title = f"{100 * (1 - self.alpha):g}% confidence set for {self.parameter} ({self.test})"
        body = " U ".join(pieces) or _EMPTY_SET
        return _wrapped([title, body, self.note])


def chi2_test(
    name: str, null: str, statistic: float, df: int, law: Law = _CHI_SQUARED, note: str = ""
) -> HypothesisTest:
    """The outcome of a test of ``df`` restrictions, from its statistic on the chi-squared scale.

    ``law`` is the distribution under the null. The statistic is multiplied by ``law.scale``. If
    the law has denominator degrees of freedom, the result is divided by ``df`` and reported as an
    F. A negative statistic is reported as zero.
    """
    statistic = float(statistic * law.scale)
    if not math.isnan(statistic):
        statistic = max(statistic, 0.0)
    df_denom = law.df_denom
    if df_denom is None:
        pvalue = tail(statistic, df)
        distribution = f"chi2({df})"
    else:
        statistic /= df
        pvalue = tail(statistic, df, df_denom)
        shown_denom = df_denom if isinstance(df_denom, int) else f"{df_denom:.4g}"
        distribution = f"F({df}, {shown_denom})"
    return HypothesisTest(name, null, statistic, pvalue, df, distribution, df_denom, note)


def unavailable(name: str, null: str, df: int, reason: str) -> HypothesisTest:
    """Warn that a test cannot be computed, and return an outcome of NaN that gives the reason."""
    warn(f"{name} is unavailable. {reason}")
    return chi2_test(name, null, math.nan, df, note=reason)


def _interval_text(low: float, high: float) -> str:
    """An interval in the usual notation, such as ``[0.5, inf)``."""
    opening = "(" if math.isinf(low) else "["
    closing = ")" if math.isinf(high) else "]"
    return f"{opening}{low:.6g}, {high:.6g}{closing}"


def _wrapped(paragraphs: Iterable[str]) -> str:
    """The paragraphs that are not empty, each wrapped and on a new line."""
    return "\n".join("\n".join(wrap_prose(text, _LINE_WIDTH)) for text in paragraphs if text)
