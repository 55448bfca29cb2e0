"""Tempered, truncated and regional operators: their cost, accuracy and iterations.

Times are those of the processor. PEER_PYTHON names the Python of an environment with PyNucleus.
"""

import functools
import math
import os
import subprocess
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np
import scipy.linalg
import ufl
from dolfinx import fem
from scipy.spatial import KDTree

import dolfinx_fraclap as fl
import harness
from dolfinx_fraclap._integrals.radial.kernel import normalisation

Make = Callable[..., Any]
TOLERANCES = (1e-3, 1e-6, 1e-8)


def clocked(function: Callable[[], Any]) -> tuple[Any, float]:
    start = time.process_time()
    return function(), time.process_time() - start


def fractional(s: float, **options: Any) -> Make:
    return functools.partial(fl.FractionalLaplacian, s=s, **options)


def own(kernel: Callable[..., Any], **options: Any) -> Make:
    return functools.partial(fl.NonlocalOperator, kernel=kernel, **options)


def entries(A: Any) -> np.ndarray:
    """The matrix on the unknowns, on one rank."""
    if A.kind == "h2":
        x, y = A.mat.createVecs()
        whole = np.empty(A.mat.getSize())
        for column in A.free_dofs:
            x.array[:] = np.arange(len(whole)) == column
            A.mat.mult(x, y)
            whole[column] = y.array_r
    else:
        whole = A.mat.copy().convert("dense").getDenseArray().copy()
    return whole[np.ix_(A.free_dofs, A.free_dofs)]


def mass_of(A: Any) -> np.ndarray:
    form = fem.form(ufl.TrialFunction(A.V) * ufl.TestFunction(A.V) * ufl.dx)
    return fem.assemble_matrix(form).to_dense()[np.ix_(A.free_dofs, A.free_dofs)]


def cost(h: float, s: float, options: dict[str, Any]) -> dict[str, float]:
    fl.FractionalLaplacian(harness.space("disk", 0.07), s, kind="h2", tol=1e-2, **options)
    V = harness.space("disk", h)
    harness.reset_peak()
    before = harness.resident_bytes()
    A, seconds = clocked(lambda: fl.FractionalLaplacian(V, s, **options))
    peak = harness.resident_bytes("VmHWM") - before
    return {"unknowns": A.unknowns, "seconds": seconds, "bytes": A.nbytes, "peak": peak}


def large() -> None:
    """100,000 unknowns on the disk, at the default tol, beside the plain kernel"""
    for s in (0.25, 0.75):
        plain = None
        for options in ({}, {"tempering": 2}, {"exterior": "none"}):
            r = harness.run(cost, 0.006, s, options)
            plain = plain or r
            ratios = ", ".join(f"{key} ×{r[key] / plain[key]:.2f}" for key in list(r)[1:])
            print(
                f"s = {s}, {options}: {r['unknowns']:,} unknowns, {r['seconds']:.1f} s, "
                f"{r['bytes'] / 1e6:.0f} MB; {ratios}"
            )


def short_horizon(h: float) -> dict[str, float]:
    make = own(lambda r: 1.0, horizon=3 * h, kind="sparse")
    fl.PoissonProblem(make(harness.space("disk", 0.07)), 1.0).solve()
    V = harness.space("disk", h)
    A, assembly = clocked(lambda: make(V))
    _, solve = clocked(lambda: fl.PoissonProblem(A, 1.0).solve())
    return {
        "unknowns": A.unknowns,
        "assembly": assembly,
        "solve": solve,
        "product": harness.product_seconds(A),
        "matrix GB": A.nbytes / 1e9,
        "peak GB": harness.resident_bytes("VmHWM") / 1e9,
    }


def sparse() -> None:
    """From 100,000 unknowns to a million, for the kernel 1 with a horizon of three cells"""
    small, big = (harness.run(short_horizon, h) for h in (0.006, 0.0019))
    for key, value in small.items():
        print(f"{key}: {value:.4g} and {big[key]:.4g}, {big[key] / value:.1f} times as much")


def accuracy() -> None:
    """The error of a solution for the worst right-hand side, in units of tol"""
    for domain, h, kind, horizon in (
        ("interval", 0.002, "h2", 0.3),
        ("disk", 0.05, "h2", 0.3),
        ("ball", 0.3, "dense", 0.5),
    ):
        V = harness.space(domain, h)
        for name, make in {
            "s = 0.1, tempering 3": fractional(0.1, tempering=3),
            "s = 0.9, no exterior": fractional(0.9, exterior="none"),
            "a Gaussian, no exterior": own(lambda r: np.exp(-9 * r**2), exterior="none"),
            "s = 0.4 with a horizon": fractional(0.4, horizon=horizon),
            "1 with a horizon": own(lambda r: 1.0, horizon=horizon),
            "1 with a horizon, no exterior": own(lambda r: 1.0, horizon=horizon, exterior="none"),
        }.items():
            tolerances = TOLERANCES[: 2 if "horizon" in name else 3]
            if domain == "ball" and "exterior" in name:
                tolerances = (1e-3, 1e-4)
            exact = make(V, kind="dense", tol=tolerances[-1] / 20)
            K = entries(exact)
            values, modes = scipy.linalg.eigh(K, mass_of(exact))
            rest, line = slice(exact.exterior == "none", None), f"{domain}, {name}:"
            for tol in tolerances:
                A, seconds = clocked(functools.partial(make, V, kind=kind, tol=tol))
                change = modes[:, rest].T @ (entries(A) - K) @ modes[:, rest] / values[rest, None]
                line += f"  {np.linalg.norm(change, 2) / tol:.2f} at {tol:g} ({seconds:.1f} s)"
            print(line)


def iterations() -> None:
    """CG's, for a rough source"""
    for domain, sizes in (("interval", (1e-2, 1e-4)), ("disk", (0.1, 0.02)), ("ball", (0.3,))):
        for h in sizes:
            V, counts = harness.space(domain, h), []
            f, dx = fem.Function(V), ufl.dx(domain=V.mesh)
            f.interpolate(lambda x: x[0] + np.sin(1e5 * x[0] ** 2))
            f.x.array[:] -= fem.assemble_scalar(fem.form(f * dx)) / fem.assemble_scalar(
                fem.form(1 * dx)
            )
            makers = [fractional(0.05), fractional(0.3, tempering=20), fractional(0.9, tempering=1)]
            makers += [own(lambda r: 1.0, horizon=d) for d in (h / 100, h, 4 * h, 0.5, 5.0)]
            for make in makers:
                for exterior in ("zero", "none"):
                    problem = fl.PoissonProblem(make(V, exterior=exterior, tol=1e-3), f)
                    problem.solve()
                    counts.append(problem.solver.getIterationNumber())
            print(f"{domain}, h = {h:g}: at most {max(counts)}, of {counts}")


def beside_the_peer() -> None:
    """With no exterior on (−1, 1)², beside PyNucleus with its defaults"""
    h, peer = 0.031, os.environ.get("PEER_PYTHON")
    V = harness.space("square", h)
    points = V.tabulate_dof_coordinates()[:, :2]
    for order, horizon in (("constant", 0.1), (0.75, 0.1), (0.75, math.inf)):
        if order == "constant":
            make, factor, power = own(lambda r: 1.0, horizon=horizon, exterior="none"), 1.0, 4
        else:
            make = fractional(order, horizon=horizon, exterior="none")
            factor, power = normalisation(2, order), 2 - 2 * order
        if horizon == math.inf:
            energy = 0.3447138797 * 2 ** (2 + power)  # from that on the unit square
        else:
            terms = enumerate((4 * math.pi, -8, 1))  # ∫ cos² θ (2 − r |cos θ|) (2 − r |sin θ|) dθ
            energy = factor / 2 * sum(c * horizon ** (power + k) / (power + k) for k, c in terms)
        exact = make(V, tol=1e-9)
        judge = _Judge(entries(exact), mass_of(exact), points, energy)
        print(f"{order}, horizon {horizon}, {exact.unknowns:,} unknowns")
        for tol in (1e-3, 1e-4, 1e-5, 1e-6, 1e-7):
            A, seconds = clocked(functools.partial(make, V, tol=tol))
            print(f"  tol={tol:g}, {A.kind}: {seconds:.2f} s, {judge(entries(A))}")
        if peer:
            with tempfile.TemporaryDirectory() as folder:
                path, worker = Path(folder, "K.npz"), Path(__file__).with_name("kernels_worker.py")
                arguments = harness.mesh_file("square", h), order, horizon, path
                subprocess.run([peer, worker, *map(str, arguments)], check=True)
                result = dict(np.load(path))
            dofs = KDTree(result["points"]).query(points)[1]
            errors = judge(factor * result["matrix"][np.ix_(dofs, dofs)])
            print(f"  PyNucleus: {result['seconds']:.1f} s, {errors}")


class _Judge:
    """Errors in the energy of x₁, against its closed form, and in a solution, against ours."""

    def __init__(self, K: np.ndarray, M: np.ndarray, points: np.ndarray, energy: float) -> None:
        self._M, self._x, self._energy = M, points[:, 0], energy
        self._exact = self._solution(K)

    def _solution(self, K: np.ndarray) -> np.ndarray:
        masses = self._M.sum(axis=0)
        regular = K + self._energy * np.outer(masses, masses)
        return scipy.linalg.cho_solve(scipy.linalg.cho_factor(regular), self._M @ self._x)

    def __call__(self, K: np.ndarray) -> str:
        change, M, exact = self._solution(K) - self._exact, self._M, self._exact
        energy = abs(self._x @ K @ self._x / self._energy - 1)
        error = np.sqrt(change @ M @ change / (exact @ M @ exact))
        return f"energy {energy:.1e}, solution {error:.1e}"


if __name__ == "__main__":
    assert MPI.COMM_WORLD.size == 1, "Run it on one rank."
    harness.main(large, sparse, accuracy, iterations, beside_the_peer)
