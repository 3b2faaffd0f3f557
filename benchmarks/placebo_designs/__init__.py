"""Placebo designs on real data, for measuring the size of tests.

A placebo design keeps a real data set's outcome, controls, weights and clusters, and draws a
treatment or an instrument that has no effect. The null is then true by construction, and a 5%
test should reject in 5% of draws. The two dynamic panels with an endogenous regressor also redraw
the signs of the outcome's residuals, to make their instruments valid.

Within a family, the designs run from the one whose usual test was expected to be soundest to the
least sound. They were written without reading the rules for cautions, and without measuring any
size. Every other design is held out, so that it can judge rules that were tuned on the rest.
"""

from dataclasses import replace

from .cross_sections import QUANTILES, SKEWED, SURVEYS
from .dependence import SERIES, SPATIAL
from .design import Placebo
from .instruments import DYNAMIC_PANELS, INSTRUMENTS
from .policies import EVENT_STUDIES, LAWS, WEIGHTS

__all__ = ["DESIGNS", "Placebo"]

_FAMILIES = [
    LAWS,
    EVENT_STUDIES,
    WEIGHTS,
    SKEWED,
    SERIES,
    SPATIAL,
    INSTRUMENTS,
    QUANTILES,
    DYNAMIC_PANELS,
    SURVEYS,
]

# Families take turns to hold out their first design, so neither half gets all the soundest ones.
DESIGNS: list[Placebo] = [
    replace(design, held_out=(family_number + position) % 2 == 1)
    for family_number, family in enumerate(_FAMILIES)
    for position, design in enumerate(family)
]
