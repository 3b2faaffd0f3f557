"""A fit against the same calculation, written out from its definition."""

import numpy as np

from tests.identities.claims import SameNumbers
from tests.identities.jobs import K_CLASS, LEAST_SQUARES
from tests.identities.kinds import Trait
from tests.identities.panels import pick
from tests.identities.registry import identity

_GROUPS = 8


def _jackknife(result, job):
    """CR3 is ``(G - 1) / G`` times the sum of the squared changes from leaving out each cluster."""
    changes = []
    for region in range(_GROUPS):
        rest = job.but(data=job.data[job.data.region != region], fit_options={})
        changes.append((rest.fit().params - result.params)[[job.x, job.e]])
    variances = np.square(changes).sum(axis=0) * (_GROUPS - 1) / _GROUPS
    return result.bse[[job.x, job.e]], np.sqrt(variances)


@identity(Trait.REFITS)
def cr3_is_a_jackknife(job, rng):
    # Only a method that does not weight by the covariance has the same estimate without clusters.
    if job.method not in (*LEAST_SQUARES, *K_CLASS):
        job = job.but(method="onestep")
    job = job.but(data=job.data.assign(region=job.data.id % _GROUPS))
    job = job.but(fit_options={"cov_type": "CR3", "cluster": "region"})
    return SameNumbers(job, {"bse": _jackknife})


def _differences_and_instruments(job):
    """By entity and period from the third: the changes in x, the lagged response and the response;
    and the instruments. Both are zero where a change is unknown."""
    y, x = (
        job.data.pivot(index="id", columns="t", values=name).to_numpy() for name in ("stock", "x")
    )
    changes = np.diff(np.stack([x[:, 1:], y[:, :-1], y[:, 1:]], axis=2), axis=1)
    known = np.isfinite(changes).all(axis=2)
    changes = np.where(known[..., None], changes, 0.0)
    slots = known.shape[1]
    columns = [changes[..., 0]]
    for lag in range(2, job.option("max_lag") + 1):
        lagged = np.nan_to_num(np.pad(y, ((0, 0), (lag, 0)))[:, 2 : 2 + slots]) * known
        if job.option("collapse"):
            columns.append(lagged)
        else:
            columns += [lagged * in_slot for in_slot in np.eye(slots)]
    return changes, np.stack([column for column in columns if column.any()], axis=2)


def _arellano_bond(result, job):
    """One step weights by ``(sum Z_i'H Z_i)^-1``, and two by the first step's residuals."""
    changes, z = _differences_and_instruments(job)
    weights = job.data.groupby("id").entity_weight.first().to_numpy()
    if not job.option("weights"):
        weights = np.ones(len(z))
    slots = z.shape[1]
    h = 2 * np.eye(slots) - np.eye(slots, k=1) - np.eye(slots, k=-1)
    by_entity = np.einsum("i,isq,isk->iqk", weights, z, changes)
    slope, target = by_entity.sum(axis=0)[:, :2], by_entity.sum(axis=0)[:, 2]

    def step(variance):
        weighted = np.linalg.solve(variance, slope).T
        bread = np.linalg.inv(weighted @ slope)
        estimate = bread @ weighted @ target
        moments = by_entity @ np.r_[-estimate, 1]
        return estimate, bread, bread @ weighted, moments.T @ moments

    estimate, _, lever, variance = step(
        np.einsum("i,isq,st,itp->qp", weights, z, h, z, optimize=True)
    )
    covariance = lever @ variance @ lever.T
    if job.method == "gmm":
        estimate, covariance, _, _ = step(variance)
    names = ["x", "lag(stock)"]
    return [result.params[names], result.bse[names]], [estimate, np.sqrt(covariance.diagonal())]


@identity(kinds=["dynamic"])
def difference_gmm(job, rng):
    options = {name: job.option(name) for name in ("entity", "time", "weights")}
    options |= pick(rng, {"collapse": True, "max_lag": 4}, {"collapse": False, "max_lag": 3})
    method, fit_options = pick(rng, ("onestep", {}), ("gmm", {"windmeijer": False}))
    job = job.but(formula="stock ~ lag(stock) + x", model_options=options)
    return SameNumbers(job.but(method=method, fit_options=fit_options), {"fit": _arellano_bond})
