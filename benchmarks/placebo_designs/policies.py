"""Placebo laws in panels of states and other places, and regressions weighted by population.

The laws follow Bertrand, Duflo and Mullainathan (2004): random places adopt in random years.
"""

import numpy as np
import pandas as pd

import momentreg as mr

from .design import (
    Draw,
    Placebo,
    load,
    ols_fits,
    random_law,
    random_treatment,
    years_since_adoption,
)

EVENT_DUMMIES = "before3 + before2 + after0 + after1 + after2 + after3"


def random_event(source: str, unit: str, treated: int, years: tuple[int, int]) -> Draw:
    """Draw a law as ``random_law`` does, with a dummy for each year before and after adoption.

    The year before adoption is the reference. ``before3`` and ``after3`` also cover all more
    distant years.
    """

    def draw(rng: np.random.Generator) -> pd.DataFrame:
        data = load(source)
        elapsed = np.clip(years_since_adoption(rng, data, unit, treated, years), -3, 3)
        before = {f"before{k}": (elapsed == -k).astype(float) for k in (3, 2)}
        after = {f"after{k}": (elapsed == k).astype(float) for k in range(4)}
        return data.assign(**before, **after)

    return draw


LAWS = [
    Placebo(
        name="Law in 45 of 90 counties",
        family="State laws",
        source="plm::Crime",
        draw=random_law("plm::Crime", "county", 45, (83, 86)),
        model=lambda data: mr.Model("lcrmrte ~ d + lprbarr + lpolpc", data, absorb="county + year"),
        parameter="d",
        fits=ols_fits("small", "county"),
    ),
    Placebo(
        name="Law in 24 of 48 states",
        family="State laws",
        source="AER::Fatalities",
        draw=random_law("AER::Fatalities", "state", 24, (1984, 1987)),
        model=lambda data: mr.Model(
            "I(10000 * fatal / pop) ~ d + beertax + unemp", data, absorb="state + year"
        ),
        parameter="d",
        fits=ols_fits("small", "state"),
    ),
    Placebo(
        name="Law in 30 of 51 states",
        family="State laws",
        source="AER::Guns",
        draw=random_law("AER::Guns", "state", 30, (1981, 1995)),
        model=lambda data: mr.Model(
            "log(violent) ~ d + log(income) + male", data, absorb="state + year"
        ),
        parameter="d",
        fits=ols_fits("CR2", "state"),
    ),
    Placebo(
        name="Law in 12 of 50 states",
        family="State laws",
        source="causaldata::castle",
        draw=random_law("causaldata::castle", "sid", 12, (2005, 2008)),
        model=lambda data: mr.Model(
            "log(homicide) ~ d + unemployrt + poverty", data, absorb="sid + year"
        ),
        parameter="d",
        fits=ols_fits("small", "sid"),
    ),
    Placebo(
        name="Law in 9 of 18 countries",
        family="State laws",
        source="plm::Gasoline",
        draw=random_law("plm::Gasoline", "country", 9, (1965, 1974)),
        model=lambda data: mr.Model(
            "lgaspcar ~ d + lincomep + lrpmg + lcarpcap", data, absorb="country + year"
        ),
        parameter="d",
        fits=ols_fits("CR3", "country"),
    ),
    Placebo(
        name="Law in 6 of 48 states",
        family="State laws",
        source="plm::Produc",
        draw=random_law("plm::Produc", "state", 6, (1975, 1982)),
        model=lambda data: mr.Model(
            "log(gsp) ~ d + log(pc) + log(emp) + unemp", data, absorb="state + year"
        ),
        parameter="d",
        fits=ols_fits("small", "state"),
    ),
    Placebo(
        name="Law in 3 of 46 states",
        family="State laws",
        source="plm::Cigar",
        draw=random_law("plm::Cigar", "state", 3, (70, 85)),
        model=lambda data: mr.Model(
            "log(sales) ~ d + log(price / cpi) + log(ndi / cpi)", data, absorb="state + year"
        ),
        parameter="d",
        fits=ols_fits("CR2", "state"),
    ),
    Placebo(
        name="Law in 2 of 51 states",
        family="State laws",
        source="AER::USSeatBelts",
        draw=random_law("AER::USSeatBelts", "state", 2, (1990, 1990)),
        model=lambda data: mr.Model(
            "log(fatalities) ~ d + log(income) + age", data, absorb="state + year"
        ),
        parameter="d",
        fits=ols_fits("CR2", "state"),
    ),
]


EVENT_STUDIES = [
    Placebo(
        name="Event in 35 of 51 states",
        family="Event studies",
        source="AER::USSeatBelts",
        draw=random_event("AER::USSeatBelts", "state", 35, (1987, 1993)),
        model=lambda data: mr.Model(
            f"log(fatalities) ~ {EVENT_DUMMIES} + log(income)", data, absorb="state + year"
        ),
        parameter="after1",
        fits=ols_fits("small", "state"),
    ),
    Placebo(
        name="Event in 20 of 50 states, a lead",
        family="Event studies",
        source="causaldata::castle",
        draw=random_event("causaldata::castle", "sid", 20, (2004, 2007)),
        model=lambda data: mr.Model(
            f"log(robbery) ~ {EVENT_DUMMIES} + unemployrt", data, absorb="sid + year"
        ),
        parameter="before2",
        fits=ols_fits("CR2", "sid"),
    ),
    Placebo(
        name="Event in 8 of 46 states",
        family="Event studies",
        source="plm::Cigar",
        draw=random_event("plm::Cigar", "state", 8, (70, 85)),
        model=lambda data: mr.Model(
            f"log(sales) ~ {EVENT_DUMMIES} + log(price / cpi)", data, absorb="state + year"
        ),
        parameter="after2",
        fits=ols_fits("CR2", "state"),
    ),
    Placebo(
        name="Event in 3 of 22 cities",
        family="Event studies",
        source="wooldridge: ezunem",
        draw=random_event("wooldridge: ezunem", "city", 3, (1984, 1984)),
        model=lambda data: mr.Model(f"luclms ~ {EVENT_DUMMIES}", data, absorb="city + year"),
        parameter="after1",
        fits=ols_fits("CR2", "city"),
    ),
]


WEIGHTS = [
    Placebo(
        name="Men, by survey weight",
        family="Population weights",
        source="wooldridge: card",
        draw=random_treatment("wooldridge: card", 1500),
        model=lambda data: mr.Model(
            "lwage ~ d + educ + exper + black + south", data, weights="weight"
        ),
        parameter="d",
        fits=ols_fits("HC2"),
    ),
    Placebo(
        name="School districts, by enrolment",
        family="Population weights",
        source="AER::CASchools",
        draw=random_treatment("AER::CASchools", 210),
        model=lambda data: mr.Model("read ~ d + lunch + english", data, weights="students"),
        parameter="d",
        fits=ols_fits("HC3"),
    ),
    Placebo(
        name="Law in 25 of 51 states, by population",
        family="Population weights",
        source="AER::Guns",
        draw=random_law("AER::Guns", "state", 25, (1981, 1995)),
        model=lambda data: mr.Model(
            "log(murder) ~ d + log(income)", data, absorb="state + year", weights="population"
        ),
        parameter="d",
        fits=ols_fits("CR2", "state"),
    ),
    Placebo(
        name="Law in 10 of 46 states, by population",
        family="Population weights",
        source="plm::Cigar",
        draw=random_law("plm::Cigar", "state", 10, (70, 85)),
        model=lambda data: mr.Model(
            "log(sales) ~ d + log(price / cpi) + log(ndi / cpi)",
            data,
            absorb="state + year",
            weights="pop",
        ),
        parameter="d",
        fits=ols_fits("CR2", "state"),
    ),
    Placebo(
        name="Midwest counties, by population",
        family="Population weights",
        source="ggplot2::midwest",
        draw=random_treatment("ggplot2::midwest", 130),
        model=lambda data: mr.Model(
            "percbelowpoverty ~ d + percollege + inmetro", data, weights="poptotal"
        ),
        parameter="d",
        fits=ols_fits("HC2"),
    ),
    Placebo(
        name="Countries, by population",
        family="Population weights",
        source="gapminder::gapminder",
        draw=random_treatment("gapminder::gapminder", 71, where="year == 2007"),
        model=lambda data: mr.Model("lifeExp ~ d + log(gdpPercap)", data, weights="pop"),
        parameter="d",
        fits=ols_fits("HC3"),
    ),
]
