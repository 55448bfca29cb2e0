"""Every demo runs at a small size, serially and on two ranks, with the same output."""

import re

import numpy as np
import pytest

import helpers as hp

pytestmark = [pytest.mark.serial, pytest.mark.sweep]

DEMOS = sorted((hp.ROOT / "demos").glob("*.py"))
RUN_ALL = """
import runpy, sys
from mpi4py import MPI
for demo in sys.argv[1:]:
    sys.argv = [demo, "--small"]
    runpy.run_path(demo, run_name="__main__")
    if MPI.COMM_WORLD.rank == 0:
        print("end of a demo")
"""


def numbers(text):
    return [float(number) for number in re.findall(r"\d\.\d+(?:e[-+]\d+)?", text)]


@pytest.fixture(scope="module")
def runs(tmp_path_factory):
    """For one rank and for two: the folder, and what each demo printed. One job runs them all."""
    found = []
    for ranks in (1, 2):
        folder = tmp_path_factory.mktemp("demos")
        printed = hp.run_python("-c", RUN_ALL, *DEMOS, ranks=ranks, cwd=folder).stdout
        found.append((folder, dict(zip(DEMOS, printed.split("end of a demo\n")[:-1], strict=True))))
    return found


@pytest.mark.parametrize("demo", DEMOS, ids=lambda path: path.stem)
def test_demo(demo, runs):
    serial, parallel = (printed[demo] for _, printed in runs)
    assert len(serial.splitlines()) == len(parallel.splitlines()) > 0
    np.testing.assert_allclose(numbers(parallel), numbers(serial), rtol=2e-3)
    for name in re.findall(r"out/\S+", serial):
        assert min((folder / name).stat().st_size for folder, _ in runs) > 1000
