"""Our matrices beside PyNucleus's, on the same meshes and on one core each.

PEER_PYTHON names the Python of an environment that has PyNucleus. Without it, only ours run.
Errors are relative L² distances of the solution for f = 1 from that with the exact Galerkin matrix.
"""

import itertools
import math
import os
import statistics
import subprocess
import tempfile
from collections import defaultdict
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from scipy.spatial import KDTree

import dolfinx_fraclap as fl
import harness
import limits

PEER_PYTHON = os.environ.get("PEER_PYTHON")
# By kind: the cell sizes, of which the last is the one compared in full.
SIZES = {"dense": (0.1, 0.05, 0.025), "h2": (0.1, 0.05, 0.025, 0.0125)}
TOLERANCES = {"dense": (1e-3, 1e-4, 1e-5, 1e-6, 1e-7), "h2": (1e-3, 1e-4, 1e-5, 1e-6)}
Figures = dict[str, Any]


def solution(A: fl.FractionalLaplacian) -> fem.Function:
    return fl.PoissonProblem(A, 1.0, petsc_options={"ksp_rtol": 1e-11}).solve()


def ours(V: fem.FunctionSpace, s: float, kind: str, tol: float) -> tuple[Figures, fem.Function]:
    """The median of three assemblies, since the peer's single long one averages out noise too."""
    seconds, products, bandwidths = [], [], []
    for _ in range(3):
        A = None  # so that two matrices are never held at once
        A, elapsed = harness.timed(lambda: fl.FractionalLaplacian(V, s, kind=kind, tol=tol))
        seconds.append(elapsed)
        products.append(harness.product_seconds(A))
        bandwidths.append(limits.bandwidth())
    figures = {
        "unknowns": A.unknowns,
        "seconds": statistics.median(seconds),
        "product": statistics.median(products),
        "bandwidth": statistics.median(bandwidths),
        "bytes": A.nbytes,
    }
    return figures, solution(A)


def theirs(V: fem.FunctionSpace, s: float, kind: str, h: float) -> tuple[Figures, fem.Function]:
    with tempfile.TemporaryDirectory() as folder:
        path, worker = Path(folder, "result.npz"), Path(__file__).with_name("peer_worker.py")
        arguments = harness.mesh_file("disk", h), s, {"h2": "H2"}.get(kind, kind), path
        subprocess.run([PEER_PYTHON, worker, *map(str, arguments)], check=True)
        result = dict(np.load(path))
    u = fem.Function(V)
    dofs = KDTree(V.tabulate_dof_coordinates()[:, :2]).query(result["points"])[1]
    u.x.array[dofs] = result["solution"]
    figures = {key: float(result[key]) for key in ("seconds", "product", "bytes")}
    return figures | {"unknowns": len(dofs)}, u


def matching_tol(
    V: fem.FunctionSpace, s: float, kind: str, exact: fem.Function, error: float
) -> float:
    """The loosest tol that is as accurate, on a scale with ten steps to a decade."""
    for step in itertools.count(round(-10 * math.log10(error)) - 10):
        tol = float(f"{10 ** (-step / 10):.1e}")
        A = fl.FractionalLaplacian(V, s, kind=kind, tol=tol)
        if harness.distance(solution(A), exact) <= error:
            break
    return tol


def compare(kind: str, h: float, s: float, tolerances: list[float]) -> dict[str, Figures]:
    """The figures of the peer, and of ours at each tolerance."""
    harness.warm_up(kind)
    V = harness.space("disk", h)
    exact = solution(fl.FractionalLaplacian(V, s, kind=kind, tol=1e-10))
    results = {}
    if PEER_PYTHON:
        results["peer"] = theirs(V, s, kind, h)
        if h == SIZES[kind][-1]:
            error = harness.distance(results["peer"][1], exact)
            tolerances = [*tolerances, matching_tol(V, s, kind, exact, error)]
    for tol in sorted(set(tolerances), reverse=True):
        results[f"{tol:.1e}"] = ours(V, s, kind, tol)
    return {
        name: figures | {"error": harness.distance(u, exact)}
        for name, (figures, u) in results.items()
    }


def show(results: dict[str, Figures]) -> None:
    peer = results.get("peer")
    for name, r in results.items():
        line = (
            f"{name:>7}: error {r['error']:.1e}, assembly {r['seconds']:6.2f} s, product "
            f"{1e3 * r['product']:5.1f} ms, {r['bytes'] / r['unknowns']:.0f} bytes an unknown"
        )
        if r is not peer:
            share = r["bytes"] / r["product"] / r["bandwidth"]
            line += f", {share:.0%} of {r['bandwidth'] / 1e9:.1f} GB/s"
        if peer and r is not peer:
            ratios = (f"{peer[key] / r[key]:.1f}" for key in ("seconds", "product", "bytes"))
            line += f"; the peer's over these: {', '.join(ratios)}"
            line += "; as accurate" * (r["error"] <= peer["error"])
        print(line)


def side_by_side() -> None:
    """The unit disk: each tol, and the peer with its defaults"""
    by_size: dict[str, list[tuple[float, float]]] = defaultdict(list)
    by_error: dict[str, list[tuple[float, float]]] = defaultdict(list)
    for kind, sizes in SIZES.items():
        for s, h in [*((0.75, h) for h in sizes), (0.25, sizes[-1])]:
            in_full = h == sizes[-1]
            results = harness.run(compare, kind, h, s, TOLERANCES[kind] if in_full else [1e-5])
            print(f"{kind}, s = {s}, {results['1.0e-05']['unknowns']} unknowns")
            show(results)
            for name, r in results.items() if s == 0.75 else ():
                label = f"{'PyNucleus' if name == 'peer' else 'ours'}, {kind}"
                if name in ("peer", "1.0e-05"):
                    by_size[label].append((r["unknowns"], r["seconds"]))
                if in_full:
                    by_error[f"{label}, N = {r['unknowns']:,}"].append((r["seconds"], r["error"]))
    for name, curves, xlabel, ylabel in [
        ("time_by_unknowns", by_size, "unknowns", "seconds of assembly"),
        ("error_by_time", by_error, "seconds of assembly", "error of the solution"),
    ]:
        pairs = {label: tuple(zip(*points, strict=True)) for label, points in curves.items()}
        fl.plot.convergence(
            pairs, f"out/{name}.png", xlabel=xlabel, ylabel=ylabel, comm=MPI.COMM_SELF
        )
        print(f"Wrote out/{name}.png")


if __name__ == "__main__":
    harness.main(side_by_side)
