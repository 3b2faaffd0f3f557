"""The identities, and the kinds of model that each is for."""

from tests.identities.kinds import KINDS, Trait

# By the names of an identity and of a kind of model, the function that states the identity.
CASES = {}


def identity(needs=Trait.NONE, kinds=None):
    """Mark a function as an identity for the ``kinds`` named, or for all with the traits it needs.

    The function takes a random job and the generator. It gives a claim, or None if that job does
    not suit it, in which case another is drawn.
    """

    def register(state_claim):
        for name in kinds or [name for name, (_, traits) in KINDS.items() if needs in traits]:
            CASES[state_claim.__name__, name] = state_claim
        return state_claim

    return register
