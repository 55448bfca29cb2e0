"""A preconditioner for σM + κK that does not depend on the mesh.

With the sparse Laplace matrix L, K is spectrally equivalent to M (M⁻¹L)^s. So

    (σM + κK)⁻¹ ≈ Σₖ wₖ (L + tₖM)⁻¹,   where   Σₖ wₖ / (λ + tₖ) ≈ 1 / (σ + κλ^s)

over the spectrum of M⁻¹L. Each term needs only a rough, fixed, symmetric solver.
"""

import math

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from dolfinx_fraclap._errors import checked_number
from dolfinx_fraclap._forms import laplace_matrix, mass_matrix
from dolfinx_fraclap._kernels.accuracy import laplace_eigenvalue
from dolfinx_fraclap._kernels.rational import fit_poles
from dolfinx_fraclap._operator import FractionalLaplacian, check_operator
from dolfinx_fraclap._options import Options, petsc_options_set
from dolfinx_fraclap._parallel import collective_errors

# By dimension: up to this size every rank factorises a whole term, which saves messages.
_DIRECT_SIZE = {1: 50_000, 2: 20_000, 3: 4_000}
# Up to this condition number, Chebyshev iteration costs less than a multigrid cycle.
_CHEBYSHEV_CONDITION = 150.0

_MULTIGRID: Options = {
    "pc_type": "gamg",
    "pc_gamg_aggressive_coarsening": 0,
    "pc_gamg_threshold": 0.02,
    "mg_levels_ksp_max_it": 2,
}


def attach_preconditioner(
    ksp: PETSc.KSP, A: FractionalLaplacian, *, shift: float = 0.0, diffusivity: float = 1.0
) -> None:
    """Precondition your own KSP for σM + κK, where K is `A.mat` and M the mass matrix.

    The preconditioner is symmetric positive definite, so it suits CG. It is a sum of a few sparse
    solves with L + tₖM, where L is the ordinary Laplace matrix, and its quality depends neither
    on the mesh nor on σ. On the boundary it is the identity.

    Args:
        ksp: The solver, on the mesh's communicator. Its PC becomes one of type "python". The
            sparse solvers take options with the KSP's prefix followed by ``pole_``.
        A: The operator.
        shift: σ ≥ 0.
        diffusivity: κ > 0.
    """
    check_operator(A)
    with collective_errors(A.V.mesh.comm):
        if not isinstance(ksp, PETSc.KSP):
            raise TypeError(f"ksp must be a PETSc.KSP, not {type(ksp).__name__}.")
        shift = checked_number("shift", shift, 0, ends="[)")
        diffusivity = checked_number("diffusivity", diffusivity, 0)
    pc = ksp.getPC()
    pc.setType("python")
    pc.setPythonContext(RationalPreconditioner(A, shift, diffusivity))


class RationalPreconditioner:
    """The context of a PETSc PC of type "python". Its terms are built at set-up."""

    def __init__(self, A: FractionalLaplacian, shift: float, diffusivity: float) -> None:
        self._A, self._shift, self._diffusivity = A, shift, diffusivity
        self._terms: list[tuple[float, PETSc.KSP]] = []

    def setUp(self, pc: PETSc.PC) -> None:
        if self._terms:
            return
        A = self._A
        comm, dim, free = A.V.mesh.comm, A.V.mesh.topology.dim, A._interior
        mass, laplace = mass_matrix(A.V, [A.bc]), laplace_matrix(A.V, [A.bc])
        self._work = mass.createVecLeft()
        self._fixed = np.setdiff1d(np.arange(self._work.getLocalSize()), free)

        ratios = laplace.getDiagonal().array[free] / mass.getDiagonal().array[free]
        stiffest = comm.allreduce(ratios.max(initial=0.0), op=MPI.MAX)
        low, high = laplace_eigenvalue(dim, A._radius), 4 * stiffest

        def symbol(eigenvalues: np.ndarray) -> np.ndarray:
            return self._shift + self._diffusivity * eigenvalues**A.s

        poles = comm.bcast(fit_poles(symbol, low, high) if comm.rank == 0 else None)
        prefix = f"{pc.getOptionsPrefix() or ''}pole_"
        for shift, weight in zip(*poles, strict=True):
            term = laplace.copy()
            term.axpy(shift, mass, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
            term.setOption(PETSc.Mat.Option.SPD, True)
            # Bounds on the spectrum after Jacobi scaling, from those of a single cell.
            smallest, largest = 0.5 * (low + shift) / (stiffest + shift), dim + 1.0
            options = _term_options(term, dim, smallest, largest)
            solver = PETSc.KSP().create(term.comm)
            solver.setOptionsPrefix(prefix)
            solver.setOperators(term)
            with petsc_options_set(prefix, {"ksp_type": "preonly", **options}, override=False):
                solver.setFromOptions()
                solver.setUp()
                solver.solve(mass.getDiagonal(), self._work)  # some solvers finish set-up here
            self._terms.append((weight, solver))

    def apply(self, pc: PETSc.PC, residual: PETSc.Vec, result: PETSc.Vec) -> None:
        result.zeroEntries()
        for weight, solver in self._terms:
            solver.solve(residual, self._work)
            result.axpy(weight, self._work)
        result.array[self._fixed] = residual.array_r[self._fixed]

    applyTranspose = apply

    def view(self, pc: PETSc.PC, viewer: PETSc.Viewer) -> None:
        viewer.printfASCII(f"  sum of {len(self._terms)} shifted Laplace solves\n")
        for _, solver in self._terms:
            solver.view(viewer)


def _term_options(term: PETSc.Mat, dim: int, smallest: float, largest: float) -> Options:
    """The cheapest solver that inverts one term to about 10%."""
    if term.getSize()[0] <= _DIRECT_SIZE[dim]:
        if term.comm.size == 1:
            return {"pc_type": "cholesky", "pc_factor_mat_ordering_type": "nd"}
        return {
            "pc_type": "redundant",
            "redundant_pc_type": "cholesky",
            "redundant_pc_factor_mat_ordering_type": "nd",
        }
    if largest / smallest > _CHEBYSHEV_CONDITION:
        return _MULTIGRID
    return {
        "ksp_type": "chebyshev",
        "ksp_chebyshev_eigenvalues": f"{smallest},{largest}",
        "ksp_max_it": math.ceil(1.4 * math.sqrt(largest / smallest)),
        "ksp_norm_type": "none",
        "ksp_convergence_test": "skip",
        "pc_type": "jacobi",
    }
