"""Our code beside PyNucleus, on one core each: on the same meshes, and each on its best.

PEER_PYTHON names the Python of an environment that has PyNucleus. Without it, only ours run.
Errors are relative L² distances of the solution for f = 1: in `side_by_side` from that with the
exact Galerkin matrix, and in `three_digits` from one on a far better mesh.
"""

import itertools
import math
import os
import statistics
import subprocess
import tempfile
from collections import defaultdict
from collections.abc import Callable
from pathlib import Path
from typing import Any

from mpi4py import MPI

import adaptivity
import numpy as np
from dolfinx import fem
from scipy.spatial import KDTree

import dolfinx_fraclap as fl
import harness
import limits
from dolfinx_fraclap._problems.adaptivity.comparison import relative_difference

PEER_PYTHON = os.environ.get("PEER_PYTHON")
# By kind: the cell sizes, of which the last is the one compared in full.
SIZES = {"dense": (0.1, 0.05, 0.025), "h2": (0.1, 0.05, 0.025, 0.0125)}
TOLERANCES = {"dense": (1e-3, 1e-4, 1e-5, 1e-6, 1e-7), "h2": (1e-3, 1e-4, 1e-5, 1e-6)}
# For `three_digits`: the error to reach, and the gradings and layers among which to find the best.
GOAL, GRADINGS, LAYERS = 1e-3, (2.0, 2.5, 3.0), (3, 4, 5)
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


def theirs(V: fem.FunctionSpace, s: float, kind: str, mesh: Path) -> tuple[Figures, fem.Function]:
    with tempfile.TemporaryDirectory() as folder:
        path, worker = Path(folder, "result.npz"), Path(__file__).with_name("peer_worker.py")
        arguments = mesh, s, {"h2": "H2"}.get(kind, kind), path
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
        results["peer"] = theirs(V, s, kind, harness.mesh_file("disk", h))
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
        style = {"xlabel": xlabel, "ylabel": ylabel, "slopes": curves is by_size}
        fl.plot.convergence(pairs, f"out/{name}.png", **style, comm=MPI.COMM_SELF)
        print(f"Wrote out/{name}.png")


def on_square(mesh: Any, tol: float = GOAL / 10) -> fem.Function:
    return adaptivity.poisson(mesh, 0.5, tol).solve()


def coarsest(
    make: Callable[[float], Any], h: float, error_of: Callable[[fem.Function], float]
) -> Figures:
    """Our figures on the first mesh to reach the goal, from a cell size that is too large."""
    while True:
        mesh = make(h)
        u, seconds = harness.timed(lambda mesh=mesh: on_square(mesh))
        if (error := error_of(u)) <= GOAL:
            return {"h": h, "dofs": len(u.x.array), "error": error, "seconds": seconds}
        # No error falls faster than h³, so this does not step far past the goal.
        h = float(f"{h * min((GOAL / error) ** (1 / 3), 0.97):.3g}")


def race() -> dict[str, Figures]:
    """The peer gets the graded mesh on which our solution reaches the goal with the fewest dofs."""

    def error_of(u: fem.Function) -> float:
        return relative_difference(adaptivity.field_of(adaptivity.cell_arrays(u)), exact)

    def square(h: float, grading: float = 1.0) -> Any:
        return harness.space("square", h, grading).mesh

    adaptivity.warm_up("square")
    start = square(0.25)
    best, _ = fl.adapt(lambda mesh: on_square(mesh, GOAL / 100), start, GOAL / 10)
    exact = adaptivity.field_of(adaptivity.cell_arrays(best))
    (u, _), seconds = harness.timed(lambda: fl.adapt(on_square, start, GOAL))
    results = {"adapt": {"h": 0.25, "dofs": len(u.x.array), "error": error_of(u)}}
    results["adapt"]["seconds"] = seconds
    for n in LAYERS:
        results[f"{n} layers"] = coarsest(
            lambda h, n=n: fl.meshes.layered(square(h), n), 0.1, error_of
        )
    graded = {
        mu: coarsest(lambda h, mu=mu: square(h, mu), 0.006 ** (1 / mu), error_of) for mu in GRADINGS
    }
    results |= {f"μ = {mu}": figures for mu, figures in graded.items()}
    if PEER_PYTHON:
        mu = min(graded, key=lambda mu: graded[mu]["dofs"])
        mesh = "square", graded[mu]["h"], mu
        figures, u = theirs(harness.space(*mesh), 0.5, "h2", harness.mesh_file(*mesh))
        results["peer"] = graded[mu] | {"seconds": figures["seconds"], "error": error_of(u)}
    return results


def three_digits() -> None:
    """The square at s = 0.5, to 1e-3: our assembly and solve, and the peer's assembly alone"""
    results = harness.run(race)
    for name, r in results.items():
        line = f"{name:>8}: h = {r['h']}, {r['dofs']} dofs, error {r['error']:.2e}"
        line += f", {r['seconds']:.2f} s"
        if "peer" in results and name != "peer":
            line += f", {results['peer']['seconds'] / r['seconds']:.0f} times as fast"
        print(line)


if __name__ == "__main__":
    harness.main(side_by_side, three_digits)
