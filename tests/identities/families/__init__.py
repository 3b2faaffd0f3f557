"""The identities, grouped by what differs between their two sides."""

from tests.identities.families import (
    by_hand,
    code_paths,
    data_changes,
    equivalent_models,
    one_fit,
    spellings,
    storage,
)

__all__ = [
    "by_hand",
    "code_paths",
    "data_changes",
    "equivalent_models",
    "one_fit",
    "spellings",
    "storage",
]
