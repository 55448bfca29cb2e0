"""Every demo runs at a small size, serially and on two ranks, with the same output."""

import re

import numpy as np
import pytest

import helpers as hp

pytestmark = pytest.mark.serial


def numbers(text):
    return [float(number) for number in re.findall(r"\d\.\d+(?:e[-+]\d+)?", text)]


@pytest.mark.parametrize("demo", sorted((hp.ROOT / "demos").glob("*.py")), ids=lambda p: p.stem)
def test_demo(demo, tmp_path):
    serial, parallel = (
        hp.run_python(demo, "--small", ranks=ranks, cwd=tmp_path).stdout for ranks in (1, 2)
    )
    assert len(serial.splitlines()) == len(parallel.splitlines()) > 0
    np.testing.assert_allclose(numbers(parallel), numbers(serial), rtol=2e-3)
    for name in re.findall(r"out/\S+", serial):
        assert (tmp_path / name).stat().st_size > 1000
