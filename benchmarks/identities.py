"""Compare fits that must agree, on more seeds and members than the test suite has time for.

A case is one identity on one kind of model. The exit status is 1 if any comparison fails.

    python benchmarks/identities.py --seeds 1 2 3 4 5
    python benchmarks/identities.py --seeds 7 --only row_order:qif
"""

from __future__ import annotations

import argparse
import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1]))

import numpy as np

from tests.identities.registry import CASES
from tests.identities.sweep import run_trial


def arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--seeds", type=int, nargs="+", default=range(1, 6), help="default 1 to 5")
    parser.add_argument("--cases", type=int, help="random cases for each seed; all by default")
    parser.add_argument("--members", type=int, default=15, help="random members in each case")
    parser.add_argument("--only", default="", help="a part of the text 'identity:kind'")
    parser.add_argument("--quick", action="store_true", help="ten cases of one seed")
    given = parser.parse_args()
    if given.quick:
        given.seeds, given.cases = given.seeds[:1], 10
    if not any(given.only in ":".join(case) for case in CASES):
        parser.error(f"No case has {given.only!r} in its name.")
    return given


def chosen_cases(only: str, most: int | None, seed: int) -> list[tuple[str, str]]:
    cases = [case for case in CASES if only in ":".join(case)]
    return [cases[j] for j in sorted(np.random.default_rng(seed).permutation(len(cases))[:most])]


def main() -> int:
    given = arguments()
    any_failed = False
    for seed in given.seeds:
        cases = chosen_cases(given.only, given.cases, seed)
        compared = failed = 0
        for identity, kind in cases:
            trial = run_trial(identity, kind, seed, given.members)
            compared += trial.compared
            failed += len(trial.failures)
            if trial.failures:
                print(f"--seeds {seed} --only {identity}:{kind}\n    {trial}", flush=True)
        print(f"Seed {seed}: {failed} of {compared:,} comparisons fail, in {len(cases)} cases.")
        any_failed |= failed > 0
    return int(any_failed)


if __name__ == "__main__":
    sys.exit(main())
