import dask
import pytest


@pytest.fixture(autouse=True)
def one_thread():
    """Threads only slow tiny partitions. A test with a client sets its own scheduler."""
    with dask.config.set(scheduler="sync"):
        yield
