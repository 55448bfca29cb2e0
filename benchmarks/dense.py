"""The dense matrix: assembly time, peak memory, and the cost of starting up."""

import os
import tempfile

from mpi4py import MPI

from dolfinx import fem

import dolfinx_fraclap as fl
import harness
from harness import run, space, timed


def assemble(h: float) -> dict[str, float]:
    harness.warm_up("dense")
    V = space("disk", h)
    harness.reset_peak()
    before = harness.resident_bytes()
    A, seconds = timed(lambda: fl.FractionalLaplacian(V, 0.75, kind="dense"))
    peak = harness.WORLD.allreduce(harness.resident_bytes("VmHWM") - before)
    return {"unknowns": A.unknowns, "seconds": seconds, "peak": peak / A.nbytes}


def small_script() -> None:
    mesh = fl.meshes.disk(MPI.COMM_WORLD, 0.1)
    A = fl.FractionalLaplacian(fem.functionspace(mesh, ("Lagrange", 1)), 0.5)
    fl.EvolutionProblem(A, 1.5, 0.01, u0=lambda x: x[0] > 0).solve(0.2)


def assembly() -> None:
    """Dense assembly on the disk with h = 0.025 and s = 0.75, best of three"""
    cores = len(os.sched_getaffinity(0))
    for ranks, threads in ((1, 1), (1, cores), (2, 1)):
        runs = [run(assemble, 0.025, ranks=ranks, OMP_NUM_THREADS=str(threads)) for _ in range(3)]
        best = min(runs, key=lambda result: result["seconds"])
        print(
            f"{best['unknowns']} unknowns, {ranks} ranks of {threads} threads: "
            f"{best['seconds']:.2f} s, peak memory {best['peak']:.2f} times the matrix"
        )


def without_avx() -> None:
    """The same on one core, compiled for any x86-64 processor"""
    for name, env in (("native", {}), ("generic", {"NUMBA_CPU_NAME": "generic"})):
        print(f"{name}: {run(assemble, 0.025, **env)['seconds']:.2f} s")


def startup() -> None:
    """A small script, from the start of Python to its end"""
    with tempfile.TemporaryDirectory() as cache:
        for state in ("cold", "warm"):
            _, seconds = timed(lambda: run(small_script, XDG_CACHE_HOME=cache, NUMBA_CACHE_DIR=""))
            print(f"{state} caches: {seconds:.1f} s")


if __name__ == "__main__":
    harness.main(assembly, without_avx, startup)
