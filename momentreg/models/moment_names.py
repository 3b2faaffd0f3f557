"""Find the moments that a user means by the name of an instrument."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

from momentreg.checks import position
from momentreg.formula.equations import prefix_of


def positions_of(names: list[Any], moment_names: list[str], equations: Iterable[str]) -> list[int]:
    """The sorted positions in ``moment_names`` of the moments of some instruments.

    A moment's exact name gives that moment. A factor's name gives all of its dummies. In a system,
    a name without an equation gives that instrument in every equation.
    """
    prefixes = ["", *map(prefix_of, equations)]
    positions: set[int] = set()
    for name in names:
        if name in moment_names:
            positions.add(moment_names.index(name))
            continue
        spellings = [prefix + form for prefix in prefixes for form in (str(name), f"C({name})")]
        matches = [j for j, moment in enumerate(moment_names) if _belongs_to(moment, spellings)]
        # Without a match, position() forgives spaces, or else raises an error with a suggestion.
        positions.update(matches or [position(name, moment_names, "instrument")])
    return sorted(positions)


def _belongs_to(moment: str, terms: list[str]) -> bool:
    """Whether a moment is one of these terms, or one dummy of it, as ``C(g)[T.2]`` of ``C(g)``."""
    is_dummy = moment.count("[") == 1 and moment.endswith("]")
    return moment in terms or (is_dummy and moment.split("[")[0] in terms)
