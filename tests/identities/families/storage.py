"""The same result after it has been stored, or after things around it have been changed."""

import pickle
import tempfile
from pathlib import Path

import momentreg as mr
from tests.identities.claims import SameFits, attempt
from tests.identities.kinds import Trait
from tests.identities.members import DRAWN, EVERY, MEMBERS
from tests.identities.registry import identity


def _saved_and_loaded(job):
    with tempfile.TemporaryDirectory() as folder:
        job.fit().save(Path(folder) / "fit.json")
        return mr.load(Path(folder) / "fit.json")


@identity()
def saved_to_a_file(job, rng):
    members = {"params", "bse", "tvalues", "conf_int", "nobs", "df_resid", "cautions", "summary"}
    # Under these covariances a joint test needs the data for its degrees of freedom.
    if job.option("cov_type") not in ("HC2", "CR2"):
        members |= {"wald_test", "delta"}
    return SameFits(job, job.but(produce=_saved_and_loaded), members)


@identity()
def pickled(job, rng):
    return SameFits(job, job.but(produce=lambda job: pickle.loads(pickle.dumps(job.fit()))))


def _fitted_after_the_data_changed(job):
    data = job.data.copy()
    model = job.but(data=data).model()
    data.loc[data.index[::2], data.select_dtypes("number").columns] = 1
    data["g"] = "a"
    data.sort_values("z3", inplace=True)
    return model.fit(job.method, **job.fit_options)


@identity(Trait.FORMULA)
def data_changed_after_the_model_is_built(job, rng):
    return SameFits(job, job.but(produce=_fitted_after_the_data_changed))


def _overwrite(result, member):
    values = getattr(result, member)
    (values() if callable(values) else values).iloc[:] = 0


@identity()
def used_before(job, rng):
    """Another fit of the model, other members, and writing into what they give, leave no trace."""
    earlier_members = rng.permutation(sorted(EVERY - DRAWN - {"cluster_diagnostics"}))[:4]

    def well_used(job):
        model = job.model()
        attempt(lambda: model.fit("onestep", cluster=job.data.state).summary())
        result = model.fit(job.method, **job.fit_options)
        for name in earlier_members:
            attempt(MEMBERS[name], result, job)
        for name in ("params", "bse", "resid", "fittedvalues", "influence", "cov_params"):
            attempt(_overwrite, result, name)
        return result

    return SameFits(job, job.but(produce=well_used))
