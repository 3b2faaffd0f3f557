"""Differentiate a program with SymPy and compile it, once per expression."""

from __future__ import annotations

import ast
import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache, lru_cache
from typing import Any

import numpy as np

from momentreg.errors import FormulaError
from momentreg.formula.arithmetic.primitives import NUMERIC, power_log, product_with_zeros

_ARITHMETIC = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
}


@dataclass(frozen=True)
class Compiled:
    """Functions of (a0, ..., d0, ...). ``hessian`` gives the entries at ``pairs`` only.

    A zero Hessian does not make it ``linear``: that needs a gradient free of the arguments.
    It is ``kinked`` if it takes the absolute value of something that mixes arguments and data,
    and ``constant`` if it is free of the arguments.
    """

    value: Callable[..., Any]
    gradient: Callable[..., Any]
    hessian: Callable[..., Any]
    pairs: tuple[tuple[int, int], ...]
    linear: bool
    kinked: bool
    constant: bool


@cache
def _functions() -> dict[str, Any]:
    import sympy

    def define(name: str, derivative: Callable[..., Any]) -> Any:
        def fdiff(self: Any, argindex: int = 1) -> Any:
            return derivative(*self.args)[argindex - 1]

        return type(name, (sympy.Function,), {"fdiff": fdiff})

    def power_slopes(x: Any, b: Any, logs: Any) -> tuple[Any, Any]:
        power = table["power_log"]
        lower = logs * power(x, b - 1, logs - 1) if logs else 0
        return b * power(x, b - 1, logs) + lower, power(x, b, logs + 1)

    # These stay opaque, so that their derivatives neither overflow nor hold delta functions.
    rules: dict[str, Callable[..., Any]] = {
        "logistic": lambda x: [table["logistic"](x) * table["logistic"](-x)],
        "normcdf": lambda x: [table["normpdf"](x)],
        "normpdf": lambda x: [-x * table["normpdf"](x)],
        "mills": lambda x: [-table["mills"](x) * (x + table["mills"](x))],
        "magnitude": lambda x: [table["signum"](x)],
        "signum": lambda x: [sympy.S.Zero],
        "log_one_plus": lambda x: [1 / (1 + x)],
        "exp_minus_one": lambda x: [sympy.exp(x)],
        "power_log": power_slopes,
    }
    table = {name: define(name, rule) for name, rule in rules.items()}
    same = ("exp", "log", "sqrt", "sin", "cos", "tan", "sinh", "cosh", "tanh")
    return {
        **table,
        **{name: getattr(sympy, name) for name in same},
        **{f"arc{name}": getattr(sympy, f"a{name}") for name in ("sin", "cos", "tan", "sinh")},
        "derivative": sympy.diff,
        "abs": table["magnitude"],
        "log1p": table["log_one_plus"],
        "expm1": table["exp_minus_one"],
        "log2": lambda x: sympy.log(x, 2),
        "log10": lambda x: sympy.log(x, 10),
    }


def _to_sympy(node: ast.expr) -> Any:
    import sympy

    if isinstance(node, ast.Name):
        return sympy.Symbol(node.id)
    if isinstance(node, ast.Constant):
        value = float(str(node.value))
        whole = value.is_integer() and value <= 16
        return sympy.Integer(int(value)) if whole else sympy.Float(repr(value), 17)
    if isinstance(node, ast.UnaryOp):
        return _to_sympy(node.operand) * (-1 if isinstance(node.op, ast.USub) else 1)
    if isinstance(node, ast.Call):
        return _functions()[ast.unparse(node.func)](*map(_to_sympy, node.args))
    assert isinstance(node, ast.BinOp)
    left, right = _to_sympy(node.left), _to_sympy(node.right)
    if not isinstance(node.op, ast.Pow):
        return _ARITHMETIC[type(node.op)](left, right)
    if right.is_number and not left.is_number:
        return left**right
    return _functions()["power_log"](left, right, 0)


def _can_be_singular(value: Any, unknowns: Sequence[Any]) -> bool:
    """Whether it takes a logarithm, a root or a free power of something that holds parameters."""
    import sympy

    pieces = [*value.atoms(sympy.log, _functions()["power_log"])]
    pieces += [power for power in value.atoms(sympy.Pow) if not power.exp.is_Integer]
    return any(piece.args[0].has(*unknowns) for piece in pieces)


def _as_list(function: Callable[..., Any]) -> Callable[..., list[Any]]:
    return lambda *values: [function(*values)]


def _with_limits_at_zero(
    function: Callable[..., list[Any]],
    derivatives: list[Any],
    symbols: list[Any],
    arguments: int,
    numeric: dict[str, Any],
) -> Callable[..., list[Any]]:
    """The compiled ``derivatives``, mended in rows where a datum of zero makes them 0 * inf.

    At a dose of zero, ``(dose / half)^h`` is zero for every ``half``, so its derivatives are too.
    The chain rule gives them as the infinite slope of the power times the zero slope of its base.
    Only such rows are evaluated again, with products in which a zero wins.
    """

    @cache
    def careful() -> Callable[..., list[Any]]:
        import sympy

        product = sympy.Function("product_with_zeros")
        rewritten = [
            entry.replace(lambda part: part.is_Mul, lambda part: product(*part.args))
            for entry in derivatives
        ]
        modules = [numeric | {"product_with_zeros": product_with_zeros}, "numpy"]
        return sympy.lambdify(symbols, rewritten, modules, cse=True)

    def mended(*values: Any) -> list[Any]:
        with np.errstate(all="ignore"):
            entries = function(*values)
            if not any(np.isnan(np.sum(entry)) for entry in entries):
                return entries
            columns = np.broadcast_arrays(*values)
            at_zero = np.any([datum == 0 for datum in columns[arguments:]], axis=0)
            if not at_zero.any():
                return entries
            limits = careful()(*(column[at_zero] for column in columns))
        entries = [np.array(np.broadcast_to(entry, at_zero.shape), float) for entry in entries]
        for entry, limit in zip(entries, limits):
            entry[at_zero] = limit
        return entries

    return mended


@lru_cache(maxsize=512)
def compile_expression(source: str, arguments: int, data: int) -> Compiled:
    """Compile a program's value, and its first and second derivatives in the arguments."""
    import sympy

    unknowns = sympy.symbols(f"a:{arguments}")
    symbols = [*unknowns, *sympy.symbols(f"d:{data}")]
    numeric = {
        **{name: NUMERIC[name] for name in ("logistic", "normcdf", "normpdf", "mills")},
        "magnitude": np.abs,
        "signum": np.sign,
        "power_log": power_log,
        "log_one_plus": np.log1p,
        "exp_minus_one": np.expm1,
    }
    try:
        value = _to_sympy(ast.parse(source, mode="eval").body)
        if value.has(sympy.zoo, sympy.nan, sympy.oo, -sympy.oo, sympy.I):
            raise ZeroDivisionError
        first = [value.diff(unknown) for unknown in unknowns]
        second = {
            (i, j): first[i].diff(unknowns[j]) for i in range(arguments) for j in range(i + 1)
        }
        second = {pair: entry for pair, entry in second.items() if entry != 0}
        outputs = (value, first, list(second.values()))
        made = [sympy.lambdify(symbols, out, [numeric, "numpy"], cse=out != []) for out in outputs]
        if data and _can_be_singular(value, unknowns):
            made[1:] = [
                _with_limits_at_zero(function, out, symbols, arguments, numeric)
                for function, out in zip(made[1:], outputs[1:])
            ]
        if data and "derivative(" in source:
            listed = _with_limits_at_zero(_as_list(made[0]), [value], symbols, arguments, numeric)
            made[0] = lambda *values: listed(*values)[0]
    except ZeroDivisionError:
        raise FormulaError("The equation divides by zero or is not a real number.") from None
    except RecursionError:
        raise FormulaError(
            "The equation nests past the limit of what can be differentiated."
        ) from None
    linear = not any(entry.has(*unknowns) for entry in first)
    kinked = any(
        piece.has(*unknowns) and not piece.free_symbols <= set(unknowns)
        for piece in value.atoms(_functions()["magnitude"])
    )
    return Compiled(
        made[0], made[1], made[2], tuple(second), linear, kinked, not value.has(*unknowns)
    )
