"""The choice of a test for ``weak_iv_test``, and the forms of those tests for any model.

A Wald test can reject far too often when the instruments are weak. The tests here evaluate the
moments at the null, and do not rely on an estimate of the tested parameters. The user names one of:

- "ar", Anderson and Rubin's test that all moments hold at the null;
- "k", Kleibergen's score test;
- "clr", the conditional likelihood ratio test;
- "jar", the jackknife Anderson-Rubin test, for many instruments.

For one linear equation these have explicit formulas, in ``LinearTest`` and ``JackknifeAr``. Any
other model has only the first two. They then need a fit under the null, and so are a ``Profile``.
"""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import replace

import numpy as np

from momentreg.checks import choice
from momentreg.errors import NotApplicableError
from momentreg.estimators.efficient import updated_score
from momentreg.estimators.estimate import Null, Profile, score_form
from momentreg.estimators.under_null import updated_under_null
from momentreg.fitting.fit import Fit
from momentreg.inference.direct import DirectTest
from momentreg.inference.instruments.jackknife import JackknifeAr
from momentreg.inference.instruments.linear_tests import TEST_NAMES, LinearTest
from momentreg.inference.instruments.reduced_form import model_in_words
from momentreg.numerics.newton import SearchResult


def weak_iv(
    fit: Fit, tested: Collection[int], kind: str, form: str = "score"
) -> DirectTest | Profile:
    """Check the user's options, and set up the test of the parameters at the positions ``tested``.

    The "score" ``form`` imposes the null in a robust variance, and the "wald" form does not.
    """
    kind = choice(kind, (*TEST_NAMES, "jar"), "kind of weak_iv_test")
    wald_form = choice(form, ("score", "wald"), "form") == "wald"
    if kind == "jar":
        if wald_form:
            raise NotApplicableError("The jackknife AR test has only one form. Leave out form=.")
        return JackknifeAr(fit, tested)
    fit = fit.with_dummies
    if uses_reduced_form(fit):
        return LinearTest(fit, tested, kind, wald_form=wald_form)
    if wald_form:
        raise NotApplicableError(
            "form='wald' is for one linear equation, and does not apply to "
            f"{model_in_words(fit.built.source)}. Leave out form=. For the counterpart of the Wald "
            "form, run the test after fit('gmm', center=True)."
        )
    if kind == "clr":
        raise NotApplicableError(
            "The CLR test is for one linear equation, and does not apply to "
            f"{model_in_words(fit.built.source)}. Use kind='ar' or 'k'."
        )
    return _kleibergen_k(fit) if kind == "k" else _stock_wright_s(fit)


def uses_reduced_form(fit: Fit) -> bool:
    """Whether the model is one linear equation on all rows, without bounds or constraints.

    It refuses a fit to which the AR, K and CLR tests do not apply in any form.
    """
    fit.require_unconditional("weak_iv_test", "Use lr_test(), or refit with fit('gmm').")
    if fit.built.source.has_generated_regressors:
        raise NotApplicableError(
            "Weak-instrument tests do not account for a first step, such as that of expect(), so "
            "they do not apply to this model."
        )
    source = fit.built.source
    product_form = source.moments.product_form()
    return (
        product_form is not None
        and source.moments.linear
        and len(product_form.instruments) == 1
        and source.box is None
        and not source.irregular_or_constrained_option
    )


def _stock_wright_s(fit: Fit) -> Profile:
    """Stock and Wright's S, which is the Anderson-Rubin test for any moments.

    It is the continuously updated criterion ``g'S^-1 g``, minimised over the parameters that the
    null leaves free. Here g is the total of the q moments, and S its variance at the same theta.
    With r of the k parameters tested, it is chi-squared(q - k + r).
    """
    moments = fit.problem.moments

    def evaluate(fixed: Null) -> SearchResult:
        search = updated_under_null(fit, fixed, fit.estimator.center).search
        return replace(search, value=2 * search.value)  # The search minimises half the criterion.

    return Profile("Anderson-Rubin (Stock-Wright S) test", evaluate, moments.q - moments.k)


def _kleibergen_k(fit: Fit) -> Profile:
    """Kleibergen's (2005) K, the score test of the continuously updated criterion.

    It is ``g'S^-1 D (D'S^-1 D)^-1 D'S^-1 g`` at that criterion's minimum under the null. Here g is
    the moments' total, S its variance, and D its Jacobian less the Jacobian's regression on g. With
    r parameters tested it is chi-squared(r), if the free parameters are strongly identified.
    """
    # The score could allow for shifts in some suspect moments, a column for each. K has none.
    no_suspect_moments = np.zeros((fit.problem.moments.q, 0))

    def evaluate(fixed: Null) -> SearchResult:
        score = updated_score(fit, fixed, no_suspect_moments, fit.estimator.center)
        if score.gradient is None or score.root is None:  # The fit under the null gave no score.
            return score.search
        # This is gradient' V^-1 gradient, where the gradient's variance V is root'root.
        return replace(score.search, value=score_form(score.gradient, score.root))

    return Profile(TEST_NAMES["k"], evaluate)
