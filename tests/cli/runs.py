"""Running the command in this process, and reading what it wrote."""

import json
import shlex
from xml.etree import ElementTree

import numpy as np

import helpers as hp
from dolfinx_fraclap._cli.main import main

ROOT = hp.WORLD.rank == 0
WAVE = "solve disk --h 0.3 --s 0.4 --alpha 1.5 --u0 'r < 0.5' --du0 -x --f 'sin(t)' --dt 0.01"


def fraclap(line, out):
    hp.WORLD.barrier()
    status = main([*shlex.split(line), "--out", str(out)])
    hp.WORLD.barrier()  # as a launcher waits for rank 0, which may still hold the folder
    return status


def summary(out):
    return json.loads((out / "summary.json").read_text())


def frames(out):
    """The times and values that ParaView would find."""
    root, times, values = ElementTree.parse(out / "u.xdmf").getroot(), [], []
    for grid in root.findall("Domain/Grid/Grid"):
        item = grid.find("Attribute/DataItem")
        values.append(np.fromfile(out / item.text, offset=int(item.get("Seek"))))
        np.testing.assert_array_equal(values[-1], np.load(out / item.text))
        times.append(float(grid.find("Time").get("Value")))
    assert len(list((out / "frames").glob("0*.npy"))) == len(times)
    return times, np.array(values)


def contents(out):
    return {path: path.read_bytes() for path in out.rglob("*") if path.is_file()}


def assert_same_frames(out, other):
    for ours, theirs in zip(frames(out), frames(other), strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-7)
