"""Each combination works, or is refused with an explanation; and the manual says which."""

import pytest

from tests import support
from tests.manual_tables import find_table


@pytest.mark.parametrize("method", support.METHODS)
def test_every_cell(method):
    assert {"summary", "influence", "small"} <= support.supported(method)
    assert ("bootstrap" in support.supported(method)) == (method != "ujive")


def test_the_manual_shows_the_same():
    assert find_table("support")[1].group(1) == support.table(), "Run python -m tests.support"
