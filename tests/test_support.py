"""Each combination works, or is refused with an explanation; and the manual says which."""

import pytest

from tests import support


@pytest.mark.parametrize("method", support.METHODS)
def test_every_cell(method):
    assert {"summary", "influence", "bootstrap", "small"} <= support.supported(method)


def test_the_manual_shows_the_same():
    assert support.TABLE.read_text() == support.table(), "Run python -m tests.support"
