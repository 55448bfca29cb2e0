"""How far solutions are from those with the exact matrix, in units of tol."""

import numpy as np
import scipy.linalg

import dolfinx_fraclap as fl
import harness
from dolfinx_fraclap._arrays import Floats
from dolfinx_fraclap._forms import Multiplier, mass_matrix
from harness import run, space

TOLERANCES = (1e-3, 1e-5, 1e-8)


def worst_errors(domain: str, h: float, grading: float, s: float) -> dict[str, list[float]]:
    """The L² norm of K⁻¹(K − K̃), by power iteration."""
    V = space(domain, h, grading)
    exact = fl.FractionalLaplacian(V, s, kind="dense", tol=1e-10)
    K, mass = exact.mat.getDenseArray(), mass_matrix(V).convert("dense").getDenseArray().copy()
    stiff, root = scipy.linalg.cho_factor(K), scipy.linalg.cholesky(mass)

    def worst(A: fl.FractionalLaplacian) -> float:
        product, v = Multiplier(A.mat), np.random.default_rng(0).normal(size=len(K))

        def error(u: Floats) -> Floats:
            return product(u) - K @ u

        for _ in range(10):
            u = scipy.linalg.solve_triangular(root, v / np.linalg.norm(v))
            change = root @ scipy.linalg.cho_solve(stiff, error(u))
            back = error(scipy.linalg.cho_solve(stiff, root.T @ change))
            v = scipy.linalg.solve_triangular(root, back, trans="T")
        return float(np.linalg.norm(change))

    return {
        kind: [worst(fl.FractionalLaplacian(V, s, kind=kind, tol=tol)) / tol for tol in TOLERANCES]
        for kind in ("dense", "h2")
    }


def errors_at_scale(domain: str, h: float, s: float, tol: float) -> list[float]:
    V = space(domain, h)
    loads = [1.0, lambda x: x[0] * x[0] > 0.25, lambda x: (x[0] * 300) % 1 - 0.5]
    operators = (fl.FractionalLaplacian(V, s, kind="h2", tol=t) for t in (tol, tol / 100))
    loose, tight = ([fl.PoissonProblem(A, f).solve() for f in loads] for A in operators)
    return [harness.distance(u, v) / tol for u, v in zip(loose, tight, strict=True)]


def worst_case() -> None:
    """The greatest error over all right-hand sides, for tol = 1e-3, 1e-5 and 1e-8"""
    for mesh in (("interval", 1e-3, 1), ("disk", 0.04, 1), ("lshape", 0.1, 2), ("ball", 0.22, 1)):
        for s in (0.1, 0.5, 0.9):
            errors = {k: np.round(v, 2).tolist() for k, v in run(worst_errors, *mesh, s).items()}
            print("{}, h = {}, grading {},".format(*mesh), f"s = {s}: {errors}")


def at_scale() -> None:
    """100,000 unknowns at tol = 1e-5, and 5,000 in 3D at 1e-4, against a tol 100 times less"""
    for domain, h, tol in (("interval", 2e-5, 1e-5), ("disk", 0.006, 1e-5), ("ball", 0.079, 1e-4)):
        for s in (0.1, 0.5, 0.9):
            errors = run(errors_at_scale, domain, h, s, tol, ranks=2)
            print(f"{domain}, s = {s}, f constant, a step, a saw:", *(f"{e:.3f}" for e in errors))


if __name__ == "__main__":
    harness.main(worst_case, at_scale)
