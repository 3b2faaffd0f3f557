"""The same job through code that otherwise starts only with large data."""

import dask.dataframe

from tests.identities.claims import SameFits
from tests.identities.covariances import PLAIN, draw_covariance
from tests.identities.jobs import LIKELIHOOD
from tests.identities.kinds import Trait
from tests.identities.members import DRAWN, EVERY, WILD
from tests.identities.panels import pick
from tests.identities.registry import identity

DUMMIES_AS_CODES = {
    "momentreg.models.columns.dummies.FEWEST": 2,
    "momentreg.models.columns.dummies.FEWEST_CELLS": 0,
    "momentreg.numerics.virtual.implicit.THIN": 5,
}
DEFERRED_INSTRUMENTS = {"momentreg.models.formulas._DEFERRED_CELLS": 0}
FACTORISED_EFFECTS = {
    "momentreg.numerics.absorbing.schur._EXPLICIT_LEVELS": 0,
    "momentreg.numerics.absorbing.schur._FIRST_STEPS": 1,
    "momentreg.numerics.absorbing.schur.Schur._slow": lambda *_: True,
}
SMALL_BLOCKS = {
    "momentreg.numerics.arrays.BLOCK_ROWS": 128,
    "momentreg.numerics.leverage.hat.CELLS": 2**9,
    "momentreg.numerics.leverage.blocks.CELLS": 2**9,
    "momentreg.numerics.leverage.blocks._SMALL": 2,
    "momentreg.fitting.refits.CELLS": 2**9,
    "momentreg.inference.resampling.wild._EXPLICIT": 0,
    "momentreg.kinds.dynamic.moments.instruments._BLOCK_CELLS": 1,
    "momentreg.kinds.dynamic.rank._BLOCK_CELLS": 2**11,
    "momentreg.moments.variance.spatial.STORED_PAIRS": 0,
    "momentreg.moments.variance.spatial._BLOCK_PAIRS": 40,
}
TWO_THREADS = {
    "momentreg.numerics.runtime.passes.threads": lambda: 2,
    "momentreg.numerics.runtime.passes._RUN": 1,
    "momentreg.numerics.runtime.passes._FEWEST_RUNS": 2,
    "momentreg.numerics.runtime.passes._LONG_COLUMN": 1,
}
DRAWS_FROM_ROWS = {"momentreg.inference.resampling.bootstrap.by_clusters": lambda fit: None}


@identity()
def blocks_and_threads(job, rng):
    return SameFits(job, job.but(switches=SMALL_BLOCKS | pick(rng, {}, TWO_THREADS)))


@identity(Trait.FACTORS)
def dummies_as_codes(job, rng):
    # Dummies stay columns beside a factor with as many levels as id.
    if "C(" not in str(job.formula) or "id" in (job.option("absorb") or ""):
        return None
    return SameFits(job, job.but(switches=DUMMIES_AS_CODES | pick(rng, {}, DEFERRED_INSTRUMENTS)))


@identity(kinds=["least_squares", "many_instruments", "linear_gmm"])
def intricate_dummies_as_codes(job, rng):
    """Products of factors, nested and endogenous factors, and no intercept."""
    if job.method == "ols":
        return None
    data = job.data.assign(
        court=job.data.judge.str[-1].astype(int) // 3,
        side=job.data.z3.gt(0).map({True: "high", False: "low"}),
        band=job.data.e.gt(0.5).map({True: "high", False: "low"}),
    )
    formula = pick(
        rng,
        "y ~ 0 + C(g) + x + [e ~ z1 + C(judge)]",
        "y ~ x + C(court) + [e ~ z1 + C(judge)]",
        "y ~ x + C(g) * C(side) + [e ~ z1 + C(judge):C(side)]",
        "y ~ x + C(t) + C(court):C(side) + offset(w) + [e + x:e ~ z1 + z2 + x:z1 + C(judge)]",
        "y ~ x + C(t) + [e + C(band) ~ z1 + z2 + I(z1^2) + I(z1^3) + C(judge)]",
        "y ~ x + C(g) + C(g):w + C(t) + e | 0 + C(t) + x + C(g) + C(g):w + z1 + z2",
        "y ~ x + C(judge) + C(court) + C(t) + e",
    )
    job = job.but(data=data, formula=formula)
    job = job.with_model(absorb=pick(rng, None, None, "t", "court", "court:side + t"))
    more = pick(rng, {}, DEFERRED_INSTRUMENTS, FACTORISED_EFFECTS)
    return SameFits(job, job.but(switches=DUMMIES_AS_CODES | more))


@identity(Trait.EFFECTS)
def weakly_linked_effects(job, rng):
    """Each firm employs a few neighbouring entities, so the effects form one long chain."""
    job = job.but(data=job.data.assign(firm=(job.data["row"] + 3) // 9))
    job = job.with_model(absorb=pick(rng, "id + firm", "id + firm + t", "state + t"))
    return SameFits(job, job.but(switches=FACTORISED_EFFECTS))


@identity(kinds=["least_squares", "linear_gmm", "system"])
def draws_from_cluster_sums(job, rng):
    options = job.fit_options_among("small", "misspecified", "windmeijer")
    job = job.but(fit_options=options | {"cluster": pick(rng, "id", "state")})
    members = {"multiplier bootstrap", "pairs bootstrap", "EL bootstrap", "bootstrapped j_test"}
    return SameFits(job, job.but(switches=DRAWS_FROM_ROWS), members)


@identity(Trait.DASK)
def dask_frame(job, rng):
    job = job.with_model(entity=None, time=None)
    job = job.but(fit_options=draw_covariance(rng, (*PLAIN, "two-way", "unadjusted")))
    takes_many_passes = job.method in (*LIKELIHOOD, "cue", "iterated") and job.option("cluster")
    if job.method == "ujive" or takes_many_passes:
        return None
    # Sorted rows leave some partitions without some levels.
    data = pick(rng, job.data, job.data.sort_values(["g", "x"]).reset_index(drop=True))
    frame = dask.dataframe.from_pandas(data, npartitions=int(rng.integers(1, 4)))
    other = job.but(data=data, produce=lambda job: job.but(data=frame).fit())
    need_all_rows = {"influence", "implied_probs", "cluster_diagnostics", "jackknife AR test"}
    need_all_rows |= WILD | {"bootstrapped j_test", "block bootstrap"}
    if not job.option("cluster"):
        need_all_rows |= DRAWN
    return SameFits(job, other, EVERY - need_all_rows)
