"""Differentiates arithmetic with SymPy, and compiles it and its derivatives to NumPy functions.

The input is the *source* of a nonlinear equation or a hypothesis. That is Python arithmetic in the
*arguments* ``a0``, ``a1``, ..., which are parameters or linear indexes, and the *data* ``d0``,
``d1``, .... Derivatives are taken in the arguments.

>>> compiled = compile_expression("d0 - a0 * a1 ** 2", n_arguments=2, n_data=1)
>>> a0, a1, d0 = 2.0, 3.0, 20.0
>>> compiled.value(a0, a1, d0), compiled.gradient(a0, a1, d0)
(2.0, [-9.0, -12.0])
>>> dict(zip(compiled.pairs, compiled.hessian(a0, a1, d0)))
{(1, 0): -6.0, (1, 1): -4.0}

SymPy is slow, so it is imported on first use, and each source is compiled only once.
"""

from __future__ import annotations

import ast
import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache, lru_cache
from typing import Any

import numpy as np

from momentreg.errors import FormulaError
from momentreg.formula.arithmetic.primitives import NOT_IN_NUMPY, power_log, product_with_zeros

_OPERATORS = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
}
# What the compiled code calls for each function that SymPy knows only by name.
_IMPLEMENTATIONS = {
    **NOT_IN_NUMPY,
    "magnitude": np.abs,
    "signum": np.sign,
    "power_log": power_log,
    "log_one_plus": np.log1p,
    "exp_minus_one": np.expm1,
    "product_with_zeros": product_with_zeros,
}
# A whole number up to this is an exact integer to SymPy, as in x^2. All others are floats.
_LARGEST_EXACT_INTEGER = 16
# The significant digits that it takes to write any double without loss.
_DOUBLE_DIGITS = 17


@dataclass(frozen=True)
class Compiled:
    """A source and its derivatives, as functions of (a0, a1, ..., d0, d1, ...).

    Each input is a number, or an array with a value for each row. So is each output: it is a
    number if it depends on no array.

    Attributes
    ----------
    source, n_arguments, n_data
        What it was compiled from.
    value : callable
    gradient : callable
        Gives a list with the derivative in each argument.
    hessian : callable
        Gives a list with the second derivative for each of ``pairs``.
    pairs : tuple of (int, int)
        The pairs of arguments (i, j), with j <= i, whose second derivative is not always zero.
    linear : bool
        Whether the gradient is free of the arguments. A zero Hessian is not enough: ``abs(a0)``
        has one.
    kinked : bool
        Whether the source takes the absolute value of something that mixes arguments and data.
    constant : bool
        Whether the value is free of the arguments.
    """

    source: str
    n_arguments: int
    n_data: int
    value: Callable[..., Any]
    gradient: Callable[..., Any]
    hessian: Callable[..., Any]
    pairs: tuple[tuple[int, int], ...]
    linear: bool
    kinked: bool
    constant: bool

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle the source alone, to be compiled again: generated functions do not pickle."""
        return compile_expression, (self.source, self.n_arguments, self.n_data)


@lru_cache(maxsize=512)
def compile_expression(source: str, n_arguments: int, n_data: int) -> Compiled:
    """The value of a source, and its first and second derivatives in the arguments."""
    import sympy

    arguments = sympy.symbols(f"a:{n_arguments}")
    inputs = [*arguments, *sympy.symbols(f"d:{n_data}")]
    try:
        value = _to_sympy(ast.parse(source, mode="eval").body)
        if value.has(sympy.zoo, sympy.nan, sympy.oo, -sympy.oo, sympy.I):
            raise ZeroDivisionError
        gradient = [value.diff(argument) for argument in arguments]
        hessian = _nonzero_second_derivatives(gradient, arguments)

        # A source with derivative() in it is a derivative itself, and needs the same care.
        if n_data and "derivative(" in source:
            value_function = _value_with_limits_at_zero(value, inputs, n_arguments)
        else:
            value_function = _lambdify(inputs, value)
        gradient_function = _lambdify(inputs, gradient)
        hessian_entries = list(hessian.values())
        hessian_function = _lambdify(inputs, hessian_entries)
        if n_data and _can_have_infinite_slope(value, arguments):
            gradient_function = _with_limits_at_zero(
                gradient_function, gradient, inputs, n_arguments
            )
            hessian_function = _with_limits_at_zero(
                hessian_function, hessian_entries, inputs, n_arguments
            )
    except ZeroDivisionError:
        raise FormulaError("The equation divides by zero or is not a real number.") from None
    except RecursionError:
        raise FormulaError(
            "The equation is nested too deeply, past the limit of what can be differentiated. "
            "Write a long linear part as index(), and compute parts without parameters as "
            "columns."
        ) from None
    return Compiled(
        source=source,
        n_arguments=n_arguments,
        n_data=n_data,
        value=value_function,
        gradient=gradient_function,
        hessian=hessian_function,
        pairs=tuple(hessian),
        linear=not any(entry.has(*arguments) for entry in gradient),
        kinked=_is_kinked(value, arguments),
        constant=not value.has(*arguments),
    )


def _to_sympy(node: ast.expr) -> Any:
    """The SymPy expression for a node of a source's syntax tree."""
    import sympy

    if isinstance(node, ast.Name):
        return sympy.Symbol(node.id)
    if isinstance(node, ast.Constant):
        number = float(str(node.value))
        if number.is_integer() and number <= _LARGEST_EXACT_INTEGER:
            return sympy.Integer(int(number))
        return sympy.Float(repr(number), _DOUBLE_DIGITS)
    if isinstance(node, ast.UnaryOp):
        sign = -1 if isinstance(node.op, ast.USub) else 1
        return _to_sympy(node.operand) * sign
    if isinstance(node, ast.Call):
        function = _sympy_functions()[ast.unparse(node.func)]
        return function(*map(_to_sympy, node.args))
    assert isinstance(node, ast.BinOp)
    left, right = _to_sympy(node.left), _to_sympy(node.right)
    if not isinstance(node.op, ast.Pow):
        return _OPERATORS[type(node.op)](left, right)
    if right.is_number and not left.is_number:
        return left**right
    # The derivatives of this form stay finite at a base of zero.
    return _sympy_functions()["power_log"](left, right, 0)


@cache
def _sympy_functions() -> dict[str, Any]:
    """The SymPy function for each name that a source can call, and for ``power_log``.

    Some are *opaque*: SymPy knows only their name and the rule for their derivative. Its own
    versions would give derivatives that overflow, or that hold delta functions.
    """
    import sympy

    def opaque(name: str, derivatives: Callable[..., list[Any]]) -> Any:
        """A new function. Its rule, ``derivatives``, gives one for each of its arguments."""

        def fdiff(self: Any, argindex: int = 1) -> Any:
            return derivatives(*self.args)[argindex - 1]

        return type(name, (sympy.Function,), {"fdiff": fdiff})

    def power_log_derivatives(x: Any, b: Any, k: Any) -> list[Any]:
        """The derivatives of P(x, b, k) = x^b log(x)^k in x and in b."""
        from_logarithm = k * power(x, b - 1, k - 1) if k else 0
        return [b * power(x, b - 1, k) + from_logarithm, power(x, b, k + 1)]

    power: Any = opaque("power_log", power_log_derivatives)
    logistic: Any = opaque("logistic", lambda x: [logistic(x) * logistic(-x)])
    normpdf: Any = opaque("normpdf", lambda x: [-x * normpdf(x)])
    mills: Any = opaque("mills", lambda x: [-mills(x) * (x + mills(x))])
    signum = opaque("signum", lambda x: [sympy.S.Zero])
    same_name = ("exp", "log", "sqrt", "sin", "cos", "tan", "sinh", "cosh", "tanh")
    return {
        "power_log": power,
        "logistic": logistic,
        "normpdf": normpdf,
        "normcdf": opaque("normcdf", lambda x: [normpdf(x)]),
        "mills": mills,
        "abs": opaque("magnitude", lambda x: [signum(x)]),
        "log1p": opaque("log_one_plus", lambda x: [1 / (1 + x)]),
        "expm1": opaque("exp_minus_one", lambda x: [sympy.exp(x)]),
        **{name: getattr(sympy, name) for name in same_name},
        **{f"arc{name}": getattr(sympy, f"a{name}") for name in ("sin", "cos", "tan", "sinh")},
        "log2": lambda x: sympy.log(x, 2),
        "log10": lambda x: sympy.log(x, 10),
        "derivative": sympy.diff,
    }


def _nonzero_second_derivatives(
    gradient: list[Any], arguments: Sequence[Any]
) -> dict[tuple[int, int], Any]:
    """The entries (i, j) of the Hessian's lower triangle that are not always zero."""
    entries = {}
    for i, first_derivative in enumerate(gradient):
        for j in range(i + 1):
            entry = first_derivative.diff(arguments[j])
            if entry != 0:
                entries[i, j] = entry
    return entries


def _is_kinked(value: Any, arguments: Sequence[Any]) -> bool:
    """Whether an expression takes the absolute value of something with arguments and data."""
    return any(
        absolute.has(*arguments) and not absolute.free_symbols <= set(arguments)
        for absolute in value.atoms(_sympy_functions()["abs"])
    )


def _can_have_infinite_slope(value: Any, arguments: Sequence[Any]) -> bool:
    """Whether something with arguments is under a logarithm, or a power that may be fractional."""
    import sympy

    pieces = [*value.atoms(sympy.log, _sympy_functions()["power_log"])]
    pieces += [power for power in value.atoms(sympy.Pow) if not power.exp.is_Integer]
    return any(piece.args[0].has(*arguments) for piece in pieces)


def _lambdify(inputs: list[Any], outputs: Any) -> Callable[..., Any]:
    """A NumPy function of the input symbols, for one expression or a list of them.

    What the outputs have in common is computed once.
    """
    import sympy

    return sympy.lambdify(inputs, outputs, [_IMPLEMENTATIONS, "numpy"], cse=outputs != [])


def _with_limits_at_zero(
    function: Callable[..., list[Any]], derivatives: list[Any], inputs: list[Any], n_arguments: int
) -> Callable[..., list[Any]]:
    """``function``, mended in the rows where a datum of zero makes it 0 * inf.

    The function is the compiled form of ``derivatives``, a list of expressions in the ``inputs``.

    At a dose of zero, ``(dose / half)^h`` is zero for every ``half``, so its derivatives are too.
    The chain rule gives them as the infinite slope of the power times the zero slope of its base,
    which is NaN. If a NaN turns up, the rows that have a datum of zero are evaluated again, with
    products in which a zero wins.
    """

    @cache
    def with_zeros_winning() -> Callable[..., list[Any]]:
        import sympy

        product = sympy.Function("product_with_zeros")
        rewritten = [
            entry.replace(lambda part: part.is_Mul, lambda part: product(*part.args))
            for entry in derivatives
        ]
        return _lambdify(inputs, rewritten)

    def mended(*values: Any) -> list[Any]:
        with np.errstate(all="ignore"):
            entries = function(*values)
            if not any(np.isnan(np.sum(entry)) for entry in entries):
                return entries
            columns = np.broadcast_arrays(*values)
            at_zero = np.any([datum == 0 for datum in columns[n_arguments:]], axis=0)
            if not at_zero.any():
                return entries
            limits = with_zeros_winning()(*(column[at_zero] for column in columns))
        entries = [np.array(np.broadcast_to(entry, at_zero.shape), float) for entry in entries]
        for entry, limit in zip(entries, limits):
            entry[at_zero] = limit
        return entries

    return mended


def _value_with_limits_at_zero(
    value: Any, inputs: list[Any], n_arguments: int
) -> Callable[..., Any]:
    """A NumPy function for one expression, mended where a datum of zero makes it 0 * inf."""
    plain = _lambdify(inputs, value)
    as_list = _with_limits_at_zero(lambda *values: [plain(*values)], [value], inputs, n_arguments)
    return lambda *values: as_list(*values)[0]
