"""The examples in the parser's docstrings are true."""

import doctest
import importlib
import pkgutil

import pytest

from momentreg import formula

MODULES = [
    module.name
    for module in pkgutil.walk_packages(formula.__path__, f"{formula.__name__}.")
    if not module.ispkg
]


@pytest.mark.parametrize("name", MODULES)
def test_a_module_has_examples_that_run_as_printed(name):
    outcome = doctest.testmod(importlib.import_module(name), optionflags=doctest.ELLIPSIS)
    assert outcome.attempted
    assert not outcome.failed
