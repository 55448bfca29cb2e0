import faulthandler

from mpi4py import MPI

import pytest

_SECONDS_TO_A_HANG = 600


def pytest_collection_modifyitems(config, items):
    if MPI.COMM_WORLD.size > 1:
        serial = [item for item in items if item.get_closest_marker("serial")]
        config.hook.pytest_deselected(items=serial)
        items[:] = [item for item in items if item not in serial]


@pytest.fixture(autouse=True)
def stop_a_hang():
    """A rank that fails alone would leave the others waiting for ever."""
    faulthandler.dump_traceback_later(_SECONDS_TO_A_HANG, exit=True, file=2)
    yield
    faulthandler.cancel_dump_traceback_later()


@pytest.fixture
def shared_path(tmp_path):
    """A temporary folder that is the same on every rank."""
    yield MPI.COMM_WORLD.bcast(tmp_path)
    MPI.COMM_WORLD.barrier()
