"""Random covariance options."""

from tests.identities.panels import pick

OPTIONS = {
    "robust": {},
    "unadjusted": {"cov_type": "unadjusted"},
    "HC1": {"cov_type": "HC1"},
    "HC2": {"cov_type": "HC2"},
    "HC3": {"cov_type": "HC3"},
    "by entity": {"cluster": "id"},
    "by state": {"cluster": "state"},
    "two-way": {"cluster": ["id", "t"]},
    "CR2": {"cov_type": "CR2", "cluster": "state"},
    "CR3": {"cov_type": "CR3", "cluster": "state"},
    "HAC": {"cov_type": "HAC", "cov_kwds": {"maxlags": 2}},
    "automatic HAC": {"cov_type": "HAC"},
    "Driscoll-Kraay": {"cov_type": "driscoll-kraay", "cov_kwds": {"maxlags": 1}},
    "EWC": {"cov_type": "EWC", "cov_kwds": {"df": 4}},
    "Conley": {"cov_type": "conley", "cov_kwds": {"lat": "lat", "lon": "lon", "cutoff": 150}},
    "Bekker": {"cov_type": "bekker"},
}
PLAIN = ("robust", "HC1", "by entity")
GENERAL = (*PLAIN, "by state", "two-way", "CR3", "HAC", "automatic HAC", "Conley")
_ASSUME_THE_MOMENTS_HOLD = ("unadjusted", "HC2", "HC3", "CR2", "Bekker")


def draw_covariance(rng, names):
    """The arguments of ``fit`` for one of these covariances, at times small or misspecified."""
    name = pick(rng, *names)
    options = dict(OPTIONS[name])
    if rng.random() < 0.35:
        options["small"] = True
    if rng.random() < 0.25 and name not in _ASSUME_THE_MOMENTS_HOLD:
        options["misspecified"] = True
    return options
