"""The kinds of p-value that a caution can concern."""

from __future__ import annotations

WALD = "t and Wald tests"
RATIO = "ratio and score tests"
J = "the overidentification test"
SARGAN = "Sargan's test after another fit"
SERIAL = "the test of serial correlation"
C = "the test of some instruments"
ENDOGENEITY = "the endogeneity test"
WEAK_IV = "AR, K and CLR"
AR = "the score form of AR"
WALD_FORM = "the Wald form of AR, K and CLR; and tF"
BOOTSTRAP = "bootstraps that keep every unit"
PAIRS = "the pairs bootstrap"
WILD = "wild_test"
JACKKNIFE = "the jackknife AR and J"
SPECIFICATION = "spec_test"
