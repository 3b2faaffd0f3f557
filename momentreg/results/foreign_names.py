"""Tell users what to type when they ask for a member by another package's name for it.

People come here from linearmodels, statsmodels, Stata and fixest, and write ``result.sargan`` or
``result.coef()``. Or they ask a model for a member of its result, as in ``model.summary()``. None
of these exists, so ``hasattr`` says False, but the AttributeError says what works here.
"""

from __future__ import annotations

import inspect
from typing import NamedTuple


class Pointer(NamedTuple):
    """What to type in place of a name that we lack.

    Attributes
    ----------
    code : str
        An expression on ``result`` or ``mr``. In it, x and e stand for an exogenous and an
        endogenous regressor, and z1 for an instrument.
    remark : str
        A sentence on how our member differs, or on how to use it; or empty.
    needs_data : bool
        Whether the code needs the data, which a loaded result lacks.
    """

    code: str
    remark: str = ""
    needs_data: bool = True

    def advice(self) -> str:
        """The sentences that tell the user what to type."""
        return f"Use {self.code}. {self.remark}".strip()


def _saved(code: str, remark: str = "") -> Pointer:
    """A pointer to something that a loaded result has too."""
    return Pointer(code, remark, needs_data=False)


_SARGAN = "result.j_test(kind='sargan')"
_ENDOGENEITY = "result.endogeneity_test()"

# Each pointer, by the names that other packages have for it, in lower case.
_BY_NAMES = {
    # Estimates.
    "coef coefs coef_ coefficients beta b": _saved("result.params"),
    "se std_errors std_err stderr standard_errors": _saved("result.bse"),
    "tstats tstat t_stats zvalues": _saved("result.tvalues"),
    "pvalue pval pvals p_values": _saved("result.pvalues"),
    "cov vcov vce v covariance": _saved("result.cov_params()"),
    "confint ci conf_interval": _saved("result.conf_int()"),
    "tidy coeftable": _saved("result.to_frame()"),
    "etable esttab estout": _saved("mr.compare([result])"),
    "coefplot": _saved("result.plot_coefficients()"),
    "param_names": _saved("result.params.index"),
    "n n_obs": _saved("result.nobs"),
    "r2 r_squared": _saved("result.rsquared"),
    "r2_a adj_r2": _saved("result.rsquared_adj"),
    "r2_w r2_within": _saved("result.rsquared_within"),
    "resids residuals": Pointer("result.resid"),
    "fitted fitted_values": Pointer("result.fittedvalues"),
    "fixef estimated_effects": Pointer("result.fixed_effects()"),
    "get_influence": Pointer("result.influence"),
    "moment_names": Pointer("result.model.moment_names"),
    # Tests of the parameters.
    "test testparm testnl wald": _saved("result.wald_test('x = 0')", "Put your hypothesis there."),
    "lincom nlcom": _saved("result.delta('2 * x')", "Put your function of the parameters there."),
    "f_statistic f_statistic_robust fstat": Pointer(
        "result.fvalue", "Its p-value is result.f_pvalue."
    ),
    "boottest wildboottest": Pointer(
        "result.wild_test({'e': 0})", "Put your regressor in place of e."
    ),
    # Tests of the instruments.
    "j_stat jstat j jtest jval hansen hansen_j overid wooldridge_overid": _saved(
        "result.j_test()", "It has a statistic and a pvalue."
    ),
    "sargan sargan_test": Pointer(
        _SARGAN, "If the errors may be heteroskedastic, use result.j_test() after a robust fit."
    ),
    "basmann basmann_f": Pointer(
        _SARGAN, "That is Sargan's test, which agrees with Basmann's in large samples."
    ),
    "c_stat orthog diff_hansen": Pointer(
        "result.c_test('z1')", "Put the instruments that you doubt there."
    ),
    "wu_hausman durbin durbin_wu_hausman": Pointer(
        _ENDOGENEITY,
        "After a fit with cov_type='unadjusted' it is Durbin's test, and with small=True too it "
        "is the Wu-Hausman test.",
    ),
    "hausman hausman_test": Pointer(
        _ENDOGENEITY,
        "It tests whether the instrumented regressors are exogenous, as Hausman's comparison of "
        "OLS with IV does. It does not compare fixed with random effects.",
    ),
    "endogenous endog_test wooldridge_regression wooldridge_score": Pointer(
        _ENDOGENEITY, "After a robust fit it is Wooldridge's regression test."
    ),
    "anderson_rubin": Pointer(
        "result.weak_iv_test({'e': 0})",
        "It tests a value of an endogenous regressor's coefficient, here that of e. Anderson and "
        "Rubin's test of overidentification, which linearmodels has under this name, is j_test() "
        "after fit('liml', cov_type='unadjusted').",
    ),
    "weakiv condivreg clr": Pointer(
        "result.weak_iv_test({'e': 0}, kind='clr')", "Put your endogenous regressor in place of e."
    ),
    "firststage first_stage_f iv_diag": Pointer("result.first_stage"),
    "cragg_donald": Pointer("result.first_stage.cragg_donald"),
    "kleibergen_paap": Pointer("result.first_stage.kleibergen_paap"),
    "weakivtest effective_f": Pointer("result.strength_test()"),
    "abond": Pointer("result.ar_test(2)", "It is the Arellano-Bond test of a dynamic panel."),
    "estat fitstat diagnostics": _saved(
        "result.summary()", "It shows the usual tests, and dir(result) lists the others."
    ),
}
POINTERS = {name: pointer for names, pointer in _BY_NAMES.items() for name in names.split()}


def pointer_for(name: str) -> Pointer | None:
    """What to type in place of another package's member, in any letter case; None if unknown."""
    return POINTERS.get(name.lower())


def advice_on_model_member(name: str, results: type) -> str:
    """Advice on a name that a model lacks but the class ``results`` has in some form; or empty."""
    if name.startswith("_"):
        return ""
    if hasattr(results, name):
        is_method = inspect.isfunction(getattr(results, name))
        advice = f"Use result.{name}()." if is_method else f"Use result.{name}."
    elif pointer := pointer_for(name):
        advice = pointer.advice()
    else:
        return ""
    return f"Fit the model first, with result = model.fit(). {advice}"
