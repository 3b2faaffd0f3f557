"""The types of p-value that a caution can concern. Each rule lists those that it applies to."""

from __future__ import annotations

from enum import Enum


class PValue(Enum):
    """A type of p-value. Its value is what a caution calls the test."""

    #: t tests too, and the intervals that go with them.
    WALD = "the Wald test"
    #: The likelihood ratio test, and the score test.
    RATIO = "this test"
    #: The bootstraps that reweight every row or cluster, and drop none.
    BOOTSTRAP = "the bootstrap"
    PAIRS = "the pairs bootstrap"
    WILD = "the wild bootstrap"
    #: The score form, whose variance imposes the null.
    AR = "the Anderson-Rubin test"
    #: The score forms of Kleibergen's K test and of the conditional likelihood ratio test.
    K_OR_CLR = "this weak-instrument test"
    #: The Wald form of those three tests, and the tF interval.
    WALD_FORM = "this form of the test"
    #: The jackknife Anderson-Rubin test, and the jackknife J.
    JACKKNIFE = "the jackknife test"
    J = "the overidentification test"
    BOOTSTRAP_J = "the bootstrapped overidentification test"
    #: Sargan's test after a fit with another covariance.
    SARGAN = "Sargan's test"
    C = "the test of these instruments"
    ENDOGENEITY = "the endogeneity test"
    #: Other tests of the model whose statistic has a robust variance.
    SPECIFICATION = "this specification test"


#: The tests of coefficients that rely on an estimate's being nearly normal about the truth.
OF_ESTIMATES = (PValue.WALD, PValue.RATIO, PValue.BOOTSTRAP, PValue.PAIRS)
#: The tests of coefficients that stay valid with weak instruments, apart from the jackknife's.
WEAK_IV = (PValue.AR, PValue.K_OR_CLR, PValue.WALD_FORM)
#: All tests of coefficients. The others test the model.
OF_COEFFICIENTS = (*OF_ESTIMATES, *WEAK_IV, PValue.WILD)
#: The tests of the overidentifying restrictions that use the fit's own covariance.
OF_MOMENTS = (PValue.J, PValue.C)
