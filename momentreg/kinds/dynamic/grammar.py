"""Parse the formula of a dynamic panel into its equation and its sets of instruments.

The instruments can be spelled in three ways, each after another program. They may not be mixed.

In full, as in Stata's xtabond2
    ``instruments="gmm(n, 2:) + gmm(k, 1:) + iv(z)"``
After a bar, as in R's pgmm
    ``"n ~ lag(n) + k + z | lag(n, 2:99) + lag(k, 1:99) | z"``
By the regressors' roles, as in Stata's xtabond
    ``"n ~ lag(n) + k + z", predetermined="k"``

Each becomes a tuple of ``InstrumentSet``. A *GMM-style* set has a range of lags, which give a
moment for each lag and period. An *IV-style* set has none, and gives a moment for each column.

A ``Phrase`` is a run of the text's tokens, whose ``error`` points at its place in the text. A
``Term`` is a tuple of expressions that are multiplied, and the empty term is the intercept.
"""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import dataclass

from momentreg.errors import OptionError
from momentreg.formula.equations import parse_equations
from momentreg.formula.expressions import Expression
from momentreg.formula.linear.lists import parse_list
from momentreg.formula.roles import unlagged
from momentreg.formula.specs import EquationSpec, LinearSpec
from momentreg.formula.terms import Term, term_label
from momentreg.formula.tokens import Phrase, Scope, tokenize
from momentreg.kinds.dynamic.instrument_sets import (
    InstrumentSet,
    Lags,
    call_arguments,
    parse_instrument_set,
    parse_instrument_terms,
    parse_lags,
)
from momentreg.kinds.dynamic.options import DynamicArguments

# The nearest lags that are uncorrelated with the differenced error.
_ENDOGENOUS_LAGS = Lags(2, None)
_PREDETERMINED_LAGS = Lags(1, None)


@dataclass(frozen=True)
class DynamicSpec:
    """A parsed dynamic panel.

    Attributes
    ----------
    equation : EquationSpec
        The equation in levels, linear or not.
    instrument_sets : tuple of InstrumentSet
        The instruments, in the order written.
    from_roles : bool
        The sets were not written out, but derived from the regressors' roles.
    """

    equation: EquationSpec
    instrument_sets: tuple[InstrumentSet, ...]
    from_roles: bool = False


def parse_dynamic(
    arguments: DynamicArguments, params: Collection[str], scope: Scope
) -> DynamicSpec:
    """Parse the formula and the instruments, in whichever spelling the user chose.

    ``params`` names the parameters of a nonlinear formula, and ``scope`` says what the other names
    can stand for.
    """
    before_bar, *after_bars = tokenize(arguments.formula, scope).split("|")
    _require_one_spelling(arguments, has_bar=bool(after_bars))
    equation_text = arguments.formula
    if after_bars:
        equation_text = equation_text[: after_bars[0].start].rstrip(" |")
    equation = _parse_equation(equation_text, before_bar, params)

    if arguments.instruments is not None:
        return DynamicSpec(equation, _sets_in_full(arguments.instruments, scope))
    if not isinstance(equation, LinearSpec):
        raise before_bar.error(
            "A nonlinear equation needs instruments=, as in 'gmm(x, 1:) + iv(z)'."
        )
    if after_bars:
        return DynamicSpec(equation, _sets_after_bars(equation, after_bars))
    return DynamicSpec(equation, _sets_from_roles(equation, arguments, scope), from_roles=True)


def _require_one_spelling(arguments: DynamicArguments, *, has_bar: bool) -> None:
    """Raise an error if the instruments are given in more than one of the three ways."""
    spellings = []
    if arguments.endogenous is not None:
        spellings.append("endogenous=")
    elif arguments.predetermined is not None:
        spellings.append("predetermined=")
    if arguments.instruments is not None:
        spellings.append("instruments=")
    if has_bar:
        spellings.append("the part after |")
    if len(spellings) > 1:
        raise OptionError(
            f"Instruments are given by {' and by '.join(spellings)}. Keep one way of giving them."
        )


def _parse_equation(text: str, phrase: Phrase, params: Collection[str]) -> EquationSpec:
    """Parse the equation's text, and refuse what a panel does not take. Errors mark ``phrase``."""
    has_tilde_in_brackets = any(token.text == "~" and token.depth > 0 for token in phrase.tokens)
    if len(phrase.split("~")) == 2 and has_tilde_in_brackets:
        raise phrase.error(
            "A dynamic panel takes no brackets such as [x ~ z]. Write x as a plain regressor, and "
            "name it in endogenous=, or list all the instruments in instruments=."
        )
    # A lone equation has the empty name.
    equation = parse_equations(text, instruments=None, params=params, scope=phrase.scope)[""]
    if isinstance(equation, LinearSpec) and equation.smooths:
        raise phrase.error("A dynamic panel takes no s(). For a spline write bs(w, df=5).")
    if any(expression.expectations() for expression in equation.expressions()):
        raise phrase.error("A dynamic panel takes no expect(). Compute it as a column.")
    return equation


def _sets_in_full(instruments: str | Sequence[str], scope: Scope) -> tuple[InstrumentSet, ...]:
    """Parse the argument ``instruments``: a sum of sets, or a list of sets and column names."""
    is_list = isinstance(instruments, list | tuple)
    if is_list and all(isinstance(item, str) for item in instruments):
        quoted = [f"`{item}`" if scope.is_column(item) else item for item in instruments]
        instruments = " + ".join(quoted)
    return tuple(map(parse_instrument_set, parse_list(instruments, scope).split("+")))


def _sets_after_bars(equation: LinearSpec, after_bars: list[Phrase]) -> tuple[InstrumentSet, ...]:
    """Parse pgmm's spelling: GMM-style lags after one bar, and IV-style terms after another.

    Without a second bar, the regressors that have no GMM-style set instrument themselves. As in
    pgmm, an IV-style term gives a system one moment in each equation, which is ``eq="each"``.
    """
    if len(after_bars) > 2:
        raise after_bars[2].error(
            "Too many parts: the formula of a dynamic panel has at most two bars. Write 'y ~ x | "
            "lag(y, 2:99) | z'."
        )
    gmm_sets = [_set_from_lag_call(call) for call in after_bars[0].split("+")]
    if len(after_bars) == 1:
        return _with_exogenous_regressors(gmm_sets, equation, eq="each")
    iv_terms = after_bars[1]
    iv_set = InstrumentSet(f"iv({iv_terms.text})", parse_instrument_terms(iv_terms), eq="each")
    return (*gmm_sets, iv_set)


def _set_from_lag_call(call: Phrase) -> InstrumentSet:
    """Parse ``lag(y, 2:99)`` as a GMM-style set. ``lag(y)`` means the first lag alone."""
    arguments = call_arguments(call)
    if arguments is None or call.tokens[0].text != "lag" or len(arguments) > 2:
        raise call.error(
            "After the bar, a dynamic panel takes only GMM-style instruments such as lag(y, 2:99). "
            "Put other instruments after a second bar. To use gmm(), write it in instruments=."
        )
    lags = Lags(1, 1)
    if len(arguments) == 2:
        without_keyword = arguments[1].split("=")[-1]
        lags = parse_lags(without_keyword)
    return InstrumentSet(call.text, parse_instrument_terms(arguments[0]), lags)


def _sets_from_roles(
    equation: LinearSpec, arguments: DynamicArguments, scope: Scope
) -> tuple[InstrumentSet, ...]:
    """Derive the instruments as xtabond does.

    Each endogenous or predetermined variable gets a GMM-style set, and so does the response if a
    lag of it is a regressor. The other regressors instrument themselves.
    """
    lags_by_variable: dict[frozenset[Expression], tuple[Term, Lags]] = {}
    response = (equation.response,)
    if _variable_of(response) in map(_variable_of, equation.regressors):
        lags_by_variable[_variable_of(response)] = (response, _ENDOGENOUS_LAGS)

    for role, names, lags in (
        ("endogenous", arguments.endogenous, _ENDOGENOUS_LAGS),
        ("predetermined", arguments.predetermined, _PREDETERMINED_LAGS),
    ):
        for term in _terms_in_role(names, scope):
            _require_regressor(term, role, equation)
            first_mention = lags_by_variable.setdefault(_variable_of(term), (term, lags))
            if first_mention != (term, lags):
                raise OptionError(
                    f"{term_label(term)} has two roles. Name each variable once, in endogenous= or "
                    "in predetermined=. The response is always endogenous, so leave it out."
                )

    gmm_sets = [
        InstrumentSet(f"gmm({term_label(term)}, {lags.first}:)", (term,), lags)
        for term, lags in lags_by_variable.values()
    ]
    return _with_exogenous_regressors(gmm_sets, equation, eq="diff")


def _terms_in_role(names: str | Sequence[str] | None, scope: Scope) -> list[Term]:
    """Parse ``endogenous`` or ``predetermined``, and leave out any intercept."""
    if names is None or (isinstance(names, list | tuple) and not names):
        return []
    return [term for term in parse_instrument_terms(parse_list(names, scope)) if term]


def _require_regressor(term: Term, role: str, equation: LinearSpec) -> None:
    """Check a term that was given a role: its variable must be among the regressors, at some lag.

    If the term is itself a lag, the equation must have no later value of the variable.
    """
    variable = _variable_of(term)
    lags_in_equation = [
        _lag_of(regressor)
        for regressor in equation.regressors
        if _variable_of(regressor) == variable
    ]
    if not lags_in_equation:
        raise OptionError(
            f"{role} names {term_label(term)}, which is no regressor of this model. Spell it as "
            "the formula does, or use instruments=."
        )
    if _lag_of(term) > max(min(lags_in_equation), 0):
        raise OptionError(
            f"{role} names {term_label(term)}, but the formula has a more recent value of that "
            "variable. Name the latest one that the formula has, or use instruments=."
        )


def _with_exogenous_regressors(
    gmm_sets: list[InstrumentSet], equation: LinearSpec, *, eq: str
) -> tuple[InstrumentSet, ...]:
    """The GMM-style sets, and an IV-style set of the regressors whose variables they leave out.

    ``eq`` says which equations that set instruments: "diff" is the transformed one alone.
    """
    covered = {_variable_of(term) for gmm_set in gmm_sets for term in gmm_set.terms}
    exogenous = tuple(
        term for term in equation.regressors if term and _variable_of(term) not in covered
    )
    if not exogenous:
        return tuple(gmm_sets)
    label = f"iv({' + '.join(map(term_label, exogenous))})"
    return (*gmm_sets, InstrumentSet(label, exogenous, eq=eq))


def _variable_of(term: Term) -> frozenset[Expression]:
    """A key that all lags of a variable share, as do ``x`` and ``lag(x, 2)``, or a:b and b:a."""
    without_lag, _ = unlagged(term)
    return frozenset(without_lag)


def _lag_of(term: Term) -> int:
    """The number of periods by which a whole term is lagged; negative for a lead."""
    _, lag = unlagged(term)
    return lag
