"""What an identity claims about a job, and how the claim is checked."""

import traceback
from collections.abc import Callable, Collection, Mapping
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from unittest import mock

import numpy as np

import momentreg as mr
from tests.identities.jobs import Job
from tests.identities.members import EVERY, MEMBERS

ALWAYS_COMPARED = ("params", "bse")


@dataclass(frozen=True)
class Raised:
    """An error, in place of the numbers that a call would have given."""

    error: Exception

    @property
    def is_refusal(self):
        return isinstance(self.error, mr.MomentRegError)

    def __str__(self):
        origin = traceback.extract_tb(self.error.__traceback__)[-1]
        place = f"{Path(origin.filename).name}:{origin.lineno}"
        return f"{type(self.error).__name__} at {place}: {self.error}"


def attempt(call, *arguments):
    """The call's value, or what it raised."""
    try:
        return call(*arguments)
    except Exception as error:
        return Raised(error)


def is_refusal(outcome):
    return isinstance(outcome, Raised) and outcome.is_refusal


def disagreement(left, right, tolerance):
    """How two outcomes differ, in words; empty if they agree."""
    if isinstance(left, Raised) or isinstance(right, Raised):
        return " against ".join(
            str(x) if isinstance(x, Raised) else "a value" for x in (left, right)
        )
    left, right = (np.ravel(np.asarray(side, dtype=float)) for side in (left, right))
    if left.size != right.size:
        return f"{left.size} numbers against {right.size}"
    # A long vector has entries near zero, which are judged by the size of the others.
    sizes = np.abs(left[np.isfinite(left)])
    typical = sizes.mean() if sizes.size > 12 else 0.01
    close = np.isclose(left, right, rtol=tolerance, atol=tolerance * typical, equal_nan=True)
    places = np.flatnonzero(~close)[:3]
    return f"{left[places]} against {right[places]}, at {places}" if len(places) else ""


@dataclass(frozen=True)
class SameFits:
    """Two jobs agree in these members, or both refuse them."""

    job: Job
    other: Job
    members: Collection[str] = EVERY

    def outcomes(self, rng, most):
        """Both sides of the estimates, their standard errors, and ``most`` random members."""
        optional = sorted(set(self.members) - set(ALWAYS_COMPARED))
        names = [name for name in ALWAYS_COMPARED if name in self.members]
        names += map(str, rng.permutation(optional)[:most])
        left, right = (_read(job, names) for job in (self.job, self.other))
        if isinstance(left, Raised) or isinstance(right, Raised):
            return {"the fit": (left, right)}
        return {name: (left[name], right[name]) for name in names}

    def __str__(self):
        if str(self.job) == str(self.other):
            return str(self.job)
        return f"{self.job}\n    and {self.other}"


def _read(job, names):
    with ExitStack() as stack:
        for target, value in job.switches.items():
            stack.enter_context(mock.patch(target, value))
        result = attempt(job.result)
        if isinstance(result, Raised):
            return result
        return {name: attempt(MEMBERS[name], result, job) for name in names}


@dataclass(frozen=True)
class SameNumbers:
    """Each check takes the job's result and the job, and gives two things that must be equal.

    A check that is not meant for the job gives None.
    """

    job: Job
    checks: Mapping[str, Callable]

    def outcomes(self, rng, most):
        """Both sides of at most ``most`` random checks."""
        result = attempt(self.job.result)
        if isinstance(result, Raised):
            return {"the fit": (result, result)}
        outcomes = {}
        for name in map(str, rng.permutation(sorted(self.checks))[:most]):
            sides = attempt(self.checks[name], result, self.job)
            if sides is not None:
                outcomes[name] = (sides, sides) if isinstance(sides, Raised) else sides
        return outcomes

    def __str__(self):
        return str(self.job)
