import faulthandler
import itertools
import os
import zlib

from mpi4py import MPI

import pytest

_SECONDS_TO_A_HANG = 600
_ONE_CASE_IN = 4
# These take many short steps, which are slow on more ranks than cores.
_FOLDERS_OF_STEPS = {"cli", "problems", "solvers"}

# What a test prints must not depend on how long it takes.
os.environ["FRACLAP_PROGRESS"] = "0"


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(config, items):
    """Under MPI, most cases of a test count as a sweep. Other ranks keep other cases."""
    ranks = MPI.COMM_WORLD.size
    if ranks == 1:
        return
    serial = [item for item in items if item.get_closest_marker("serial")]
    config.hook.pytest_deselected(items=serial)
    items[:] = [item for item in items if item not in serial]
    quick = (item for item in items if not item.get_closest_marker("sweep"))
    for _, group in itertools.groupby(quick, key=lambda item: item.function):
        cases = list(group)
        for number, item in enumerate(cases):
            if (number + ranks) % min(len(cases), _ONE_CASE_IN) or not _has_its_turn(item, ranks):
                item.add_marker("sweep")


def _has_its_turn(item, ranks):
    """A third of the tests with steps run on three ranks, and the rest on two."""
    if item.path.parent.name not in _FOLDERS_OF_STEPS or "rank" in item.originalname:
        return True
    return (zlib.crc32(item.originalname.encode()) % 3 == 0) == (ranks > 2)


@pytest.fixture(autouse=True)
def stop_a_hang():
    """A rank that fails alone would leave the others waiting for ever."""
    faulthandler.dump_traceback_later(_SECONDS_TO_A_HANG, exit=True, file=2)
    yield
    faulthandler.cancel_dump_traceback_later()


@pytest.fixture
def with_progress(monkeypatch):
    monkeypatch.delenv("FRACLAP_PROGRESS")


@pytest.fixture
def shared_path(tmp_path):
    """A temporary folder that is the same on every rank."""
    yield MPI.COMM_WORLD.bcast(tmp_path)
    MPI.COMM_WORLD.barrier()
