"""All use of formulaic's evaluator and factor coding."""

from __future__ import annotations

import math
import os
import re
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cache, partial
from typing import Any

import numpy as np
import pandas as pd

from momentreg.errors import DataError, FormulaError, MomentRegError
from momentreg.formula.expressions import Expression
from momentreg.formula.primitives import NUMERIC
from momentreg.formula.syntax import CONTRASTS, STATEFUL
from momentreg.formula.terms import Term, term_label
from momentreg.numerics.arrays import Array

# Dense cross-products beyond this width would take hours.
MAX_COLUMNS = 5_000


@cache
def _namespace() -> dict[str, Any]:
    from formulaic.transforms import TRANSFORMS

    names = ("np", "C", "I", "contr", *STATEFUL, *CONTRASTS)
    return {**{name: TRANSFORMS[name] for name in names}, **NUMERIC}


def constant(name: str) -> Any:
    """What a name means when it is no column: ``pi``, ``np.inf``, a contrast. Else None."""
    if name == "pi":
        return np.pi
    root, _, attribute = name.partition(".")
    if root in ("np", "contr") and attribute:
        return getattr(_namespace()[root], attribute, None)
    return _namespace()[name] if name in CONTRASTS else None


def _as_series(values: Any) -> Any:
    return (
        pd.Series(values, copy=True) if isinstance(values, np.ndarray | pd.Categorical) else values
    )


@contextmanager
def _explained(factors: Sequence[Expression]) -> Iterator[None]:
    """Report a failure inside a user's expression in the user's own names."""
    from formulaic.errors import DataMismatchWarning

    try:
        with np.errstate(all="ignore"), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            # formulaic would code a value outside C(levels=...) as the reference level.
            warnings.simplefilter("error", DataMismatchWarning)
            yield
    except MomentRegError:
        raise
    except Exception as error:  # Formulas are code, and can raise anything.
        cause = error.__cause__ or error
        if isinstance(cause, MomentRegError):
            raise cause from None
        marked = re.search(r"_f(\d+)\(", str(error))
        where = (
            factors[int(marked.group(1))].label if marked else ", ".join(f.label for f in factors)
        )
        detail = re.sub(r"_v[0-9a-f]{16}", "its argument", str(cause))
        if isinstance(cause, DataMismatchWarning):
            raise DataError(
                f"In {where}, levels= leaves out a value that occurs. List them all."
            ) from None
        kind = DataError if "extend beyond" in detail else FormulaError
        raise kind(f"Cannot evaluate {where}: {detail}") from None


def run_code(expression: Expression, bound: dict[str, Any], state: dict[str, Any]) -> Any:
    """Evaluate one expression on its bound references."""
    from formulaic.utils.stateful_transforms import stateful_eval

    names = {**_namespace(), **{alias: _as_series(values) for alias, values in bound.items()}}
    with _explained([expression]):
        result = stateful_eval(expression.code, names, {}, state, None)
    if _is_factor(result):
        return pd.Categorical(getattr(result, "__wrapped__", result))
    return getattr(result, "__wrapped__", result)


def _is_factor(values: Any) -> bool:
    metadata = getattr(values, "__formulaic_metadata__", None)
    if metadata is not None and metadata.kind.value == "categorical":
        return True
    return getattr(getattr(values, "dtype", None), "kind", "f") in "OU"


class Coder:
    """Codes terms as columns, and codes new data the same way."""

    def __init__(self, terms: tuple[Term, ...]) -> None:
        self.terms = terms
        self.factors = list(dict.fromkeys(factor for term in terms for factor in term))
        self.levels: dict[Expression, pd.Index] = {}
        self.spec: Any = None

    def __call__(self, bound: dict[str, Any], n: int) -> tuple[Array, list[str], list[Term]]:
        """The matrix, and each column's name and term."""
        series = {alias: _as_series(values) for alias, values in bound.items()}
        data = {alias: value for alias, value in series.items() if isinstance(value, pd.Series)}
        # Each factor passes through a check, whose name also marks it in the column names.
        checks = {
            f"_f{i}": partial(self._check, factor, n) for i, factor in enumerate(self.factors)
        }
        context = {**_namespace(), **series, **checks}
        with _explained(self.factors):
            spec = self.spec or self._new_spec()
            matrix = spec.get_model_matrix(pd.DataFrame(data, index=range(n)), context=context)
            values = np.asarray(matrix, dtype=float)
        self.spec = matrix.model_spec
        names, owners = [], []
        for term, row in zip(self.terms, self.spec.structure):
            for name in row.columns:
                for factor, coded in zip(term, row.term.factors):
                    name = name.replace(coded.expr, factor.label)
                names.append(name)
                owners.append(term)
        return values, names, owners

    def _new_spec(self) -> Any:
        from formulaic import ModelSpec, SimpleFormula
        from formulaic.parser.types import Factor
        from formulaic.parser.types import Term as CodedTerm

        coded = {
            factor: Factor(f"_f{i}({factor.code})", eval_method="python")
            for i, factor in enumerate(self.factors)
        }
        one = [Factor("1", eval_method="literal")]
        terms = [CodedTerm([coded[factor] for factor in term] or one) for term in self.terms]
        return ModelSpec(SimpleFormula(terms, _ordering="none"), na_action="ignore", output="numpy")

    def _check(self, factor: Expression, n: int, values: Any) -> Any:
        plain = getattr(values, "__wrapped__", values)
        if not isinstance(plain, dict) and getattr(plain, "shape", ())[:1] != (n,):
            raise FormulaError(f"{factor.label} must give a value for each row of the data.")
        if not _is_factor(values):
            return values
        labels = pd.Series(plain)
        if labels.isna().any():
            raise DataError(f"{factor.label} is undefined in {labels.isna().sum():,} rows.")
        present = pd.Index(labels.unique().tolist())
        if self.spec is None:
            self.levels[factor] = present
            self._check_width(n)
        elif len(unseen := [level for level in present if level not in self.levels[factor]]):
            raise DataError(
                f"{factor.label} has the level {unseen[0]!r}, which the fit did not see. "
                "Remove those rows, or refit with that level."
            )
        return values if plain is not values else labels.astype("category")

    def _check_width(self, n: int) -> None:
        for term in self.terms:
            width = math.prod(len(self.levels.get(factor, [1])) for factor in term)
            needed = 4 * 8.0 * n * width
            if width > MAX_COLUMNS or needed > _memory():
                raise DataError(
                    f"{term_label(term)} would make {width:,} dummy columns and need about "
                    f"{needed / 1e9:.1f} GB. The limit is {MAX_COLUMNS:,} columns and the "
                    f"machine's {_memory() / 1e9:.0f} GB of memory. Use absorb= for such a factor."
                )


def _memory() -> float:
    try:
        return float(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    except (AttributeError, ValueError, OSError):
        return 16e9
