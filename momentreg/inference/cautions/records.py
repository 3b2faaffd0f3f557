"""A caution as data: what the rules found, and the remedy. Its sentences are written last."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from momentreg.calls import Call
from momentreg.checks import listing, plural
from momentreg.inference.cautions.pvalues import PValue
from momentreg.inference.cautions.sizes import ALPHA

# Above this predicted size, a caution says "far too small" in place of "too small".
_SEVERE_SIZE = 0.2
_MOST_PARAMETERS_NAMED = 4


@dataclass(frozen=True)
class Rule:
    """A reason why a p-value may be wrong.

    Attributes
    ----------
    name : str
        The words that open its caution, such as "Weak instruments".
    problem : str
        What is wrong, to follow the name. Both are templates for ``str.format``, which gets a
        finding's ``figures``, its ``parameter``, and the name of the ``test``.
    states_effect : bool
        Whether ``problem`` also says what that does to the test. If not, the caution adds that the
        p-value may be too small.
    """

    name: str
    problem: str
    states_effect: bool = False

    @property
    def family(self) -> str:
        """A key that is equal for rules with one name, whose cautions count as the same."""
        return self.name


@dataclass(frozen=True)
class Remedy:
    """What to type: a cure, or a check if no cure is known.

    Attributes
    ----------
    advice : str
        A sentence in which ``{code}`` stands for the expression.
    start : str
        The expression, or if there is a ``test``, the code for the fit on which that is run.
    test : Call or None
        The member of that fit to call.
    cures : bool
        False if the expression only shows how serious the problem is. The benchmarks measure
        the size of the others.
    """

    advice: str
    start: str
    test: Call | None = None
    cures: bool = True

    @property
    def code(self) -> str:
        """A complete expression on the names ``mr``, ``data``, ``model`` and ``result``."""
        return self.start if self.test is None else f"{self.start}.{self.test}"

    def __str__(self) -> str:
        return self.advice.replace("{code}", f"`{self.code}`")


@dataclass(frozen=True)
class Finding:
    """What one rule found.

    Attributes
    ----------
    rule : Rule
        The rule.
    parameter : str
        The coefficient, or the function of them, that it concerns. Empty if it concerns all.
    figures : mapping
        The numbers and names that the rule's sentence shows.
    excess : float
        By how much it is predicted to raise the size of a 5% test: 0.04 means to 9%. It is infinite
        for a rule that predicts no size, and whose every finding deserves a caution.
    remedy : Remedy or None
        The rule's own remedy. Without one, ``remedies`` searches among other fits and tests.
    check : Remedy or None
        What to look at if that search finds no cure. By default it is the most influential units.
    """

    rule: Rule
    parameter: str = ""
    figures: Mapping[str, Any] = field(default_factory=dict)
    excess: float = math.inf
    remedy: Remedy | None = None
    check: Remedy | None = None

    def sentence(self, pvalue: PValue) -> str:
        """The rule's name and its problem, with these figures."""
        template = f"{self.rule.name}: {self.rule.problem}"
        return template.format(**self.figures, parameter=self.parameter, test=pvalue.value)


@dataclass(frozen=True)
class Caution:
    """One or more findings about a test, with the one remedy that answers them.

    Attributes
    ----------
    findings : tuple of Finding
        The most serious comes first.
    pvalue : PValue
        The type of p-value that they concern.
    parameters : tuple of str
        The coefficients or functions that are affected. Empty for a joint test or a test of the
        model.
    remedy : Remedy
        What to type.
    """

    findings: tuple[Finding, ...]
    pvalue: PValue
    parameters: tuple[str, ...]
    remedy: Remedy

    def __str__(self) -> str:
        """What is wrong, what that affects, and what to type."""
        sentences = [finding.sentence(self.pvalue) for finding in self.findings]
        if not all(finding.rule.states_effect for finding in self.findings):
            sentences.append(self._effect())
        # Backticks mark the code, so a name that was quoted with them loses them here.
        return f"{' '.join(sentences).replace('`', '')} {self.remedy}"

    def _effect(self) -> str:
        """The sentence on which p-values may be too small."""
        excesses = [finding.excess for finding in self.findings if math.isfinite(finding.excess)]
        too_small = "far too small" if ALPHA + sum(excesses) > _SEVERE_SIZE else "too small"
        if not self.parameters:
            return f"The p-value of {self.pvalue.value} may therefore be {too_small}."
        *others, last = self.parameters
        if len(self.parameters) > _MOST_PARAMETERS_NAMED:
            names = listing(self.parameters, _MOST_PARAMETERS_NAMED - 1)
        else:
            names = f"{listing(others)} and {last}" if others else last
        pvalues = plural("p-value", len(self.parameters))
        source = "" if self.pvalue is PValue.WALD else f" from {self.pvalue.value}"
        return f"The {pvalues} for {names}{source} may therefore be {too_small}."
