"""Try one identity on one random model."""

import warnings
import zlib
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from tests.identities import families  # noqa: F401 (importing them fills CASES)
from tests.identities.claims import disagreement, is_refusal
from tests.identities.kinds import KINDS
from tests.identities.members import rows_to_predict
from tests.identities.panels import draw_panel
from tests.identities.registry import CASES

_MOST_DRAWS = 40


@dataclass(frozen=True)
class Trial:
    """What was fitted, how many members were compared, and how each that failed differs."""

    fits: str
    compared: int
    failures: dict[str, str]

    def __str__(self):
        return "\n".join([self.fits, *(f"  {name}: {how}" for name, how in self.failures.items())])


def _generator(seed, name):
    return np.random.default_rng([seed, zlib.crc32(name.encode())])


@lru_cache(maxsize=len(KINDS))
def _panel(seed, kind):
    """The panel that a kind's identities share, and the rows in it to predict."""
    rng = _generator(seed, kind)
    data = draw_panel(rng, entities=int(rng.integers(45, 60)))
    return data, rows_to_predict(data)


def run_trial(identity, kind, seed, most_members):
    """Draw jobs until the identity has something to compare. What both sides refuse is not counted.

    The draws depend only on the two names and the seed, so a new identity or kind changes no other.
    """
    rng = _generator(seed, f"{identity} {kind}")
    draw_job, _ = KINDS[kind]
    data, predicted_rows = _panel(seed, kind)
    with warnings.catch_warnings():
        # Random models drop redundant terms and have few clusters. Only their numbers are compared.
        warnings.simplefilter("ignore")
        for _ in range(_MOST_DRAWS):
            job = draw_job(rng, data.copy()).but(predicted_rows=predicted_rows)
            claim = CASES[identity, kind](job, rng)
            outcomes = {} if claim is None else claim.outcomes(rng, most_members)
            gaps = {
                name: disagreement(*sides, claim.job.tolerance)
                for name, sides in outcomes.items()
                if not all(map(is_refusal, sides))
            }
            if gaps:
                return Trial(
                    str(claim), len(gaps), {name: gap for name, gap in gaps.items() if gap}
                )
    return Trial(f"The last draw was {job}", 0, {"the identity": "no draw could be compared"})
