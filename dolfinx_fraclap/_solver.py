"""Linear solves with σM + κK, through a KSP that the user can configure."""

from collections.abc import Mapping

import numpy as np
from petsc4py import PETSc

from dolfinx_fraclap._arrays import Floats
from dolfinx_fraclap._errors import ConvergenceError
from dolfinx_fraclap._forms import mass_matrix
from dolfinx_fraclap._memory import require_memory
from dolfinx_fraclap._operator import FractionalLaplacian
from dolfinx_fraclap._options import Options, petsc_options_set
from dolfinx_fraclap._parallel import collective_errors, lasting_comm
from dolfinx_fraclap._preconditioner import attach_preconditioner

_MATRIX_FREE_PRECONDITIONERS = ("python", "none", "jacobi")
_MOST_ITERATIONS = 2000


class Multiplier:
    """Products of a PETSc matrix with the entries that this rank owns."""

    def __init__(self, matrix: PETSc.Mat) -> None:
        self._matrix = matrix
        self._vector, self._product = matrix.createVecs()

    def __call__(self, values: Floats) -> Floats:
        self._vector.array[:] = values
        self._matrix.mult(self._vector, self._product)
        return self._product.array_r.copy()


class _Sum:
    """The context of the shell matrix κK + S, for a sparse S. It spares a copy of K."""

    def __init__(self, stiffness: PETSc.Mat, diffusivity: float, sparse: PETSc.Mat) -> None:
        self._stiffness, self._diffusivity, self._sparse = stiffness, diffusivity, sparse

    def mult(self, matrix: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self._stiffness.mult(x, y)
        y.scale(self._diffusivity)
        self._sparse.multAdd(x, y, y)

    multTranspose = mult

    def getDiagonal(self, matrix: PETSc.Mat, diagonal: PETSc.Vec) -> None:
        self._stiffness.getDiagonal(diagonal)
        diagonal.aypx(self._diffusivity, self._sparse.getDiagonal())


class LinearSolver:
    """Solves (σM + κK) x = b for the interior dofs. It is set up once."""

    def __init__(
        self,
        A: FractionalLaplacian,
        shift: float,
        diffusivity: float,
        options: Options | None,
        prefix: str,
    ) -> None:
        comm = lasting_comm(A.V.mesh.comm)
        with collective_errors(comm):
            if not isinstance(options, Mapping | None):
                raise TypeError(f"petsc_options must be a dict, not {type(options).__name__}.")
            if not isinstance(prefix, str):
                raise TypeError(f"petsc_options_prefix must be a string, not {prefix!r}.")
        self._free = A._interior
        self._options, self._prefix = dict(options or {}), prefix
        sparse = mass_matrix(A.V, [A.bc])
        sparse.scale(shift)
        system = PETSc.Mat().createPython(A.mat.getSizes(), _Sum(A.mat, diffusivity, sparse), comm)
        system.setUp()
        system.setOption(PETSc.Mat.Option.SPD, True)
        self._solution, self._right_side = system.createVecs()

        self.ksp = PETSc.KSP().create(comm)
        self.ksp.setOptionsPrefix(prefix)
        self.ksp.setOperators(system)
        self.ksp.setType("cg")
        rtol = min(max(1e-4 * A.tol, 1e-13), 1e-8)
        self.ksp.setTolerances(rtol=rtol, atol=1e-100, max_it=_MOST_ITERATIONS)
        attach_preconditioner(self.ksp, A, shift=shift, diffusivity=diffusivity)
        pc = self.ksp.getPC()
        with petsc_options_set(prefix, self._options):
            self.ksp.setFromOptions()
            if pc.getType() not in _MATRIX_FREE_PRECONDITIONERS:
                explicit = _explicit_sum(A, diffusivity, sparse, pc)
                self.ksp.setOperators(system, explicit)
            self.ksp.setUp()
            pc.setUpOnBlocks()

    def solve(self, right_side: Floats) -> Floats:
        """The solution, which is zero on the boundary. Both hold the entries of this rank."""
        self._right_side.zeroEntries()
        self._right_side.array[self._free] = right_side[self._free]
        # PETSc reads some options, such as ksp_view, anew in every solve.
        with petsc_options_set(self._prefix, self._options):
            return checked_solve(self.ksp, self._right_side, self._solution)


def checked_solve(ksp: PETSc.KSP, right_side: PETSc.Vec, solution: PETSc.Vec) -> Floats:
    """Solve, and raise on every rank unless that gave a finite, converged result."""
    ksp.solve(right_side, solution)
    reason = ksp.getConvergedReason()
    if reason < 0:
        names = {
            code: name for name, code in vars(PETSc.KSP.ConvergedReason).items() if name.isupper()
        }
        raise ConvergenceError(
            f"The linear solver did not converge: {names[reason]} after "
            f"{ksp.getIterationNumber()} iterations. Check the size of the data, and "
            "petsc_options such as ksp_max_it, ksp_rtol and pc_type."
        )
    if not np.isfinite(solution.norm(PETSc.NormType.N1)):
        raise ConvergenceError(
            "The linear solver gave NaN or infinity. Check the size of the data."
        )
    return solution.array_r.copy()


def _explicit_sum(
    A: FractionalLaplacian, diffusivity: float, sparse: PETSc.Mat, pc: PETSc.PC
) -> PETSc.Mat:
    """κK + S with all its entries, for a preconditioner that reads them."""
    comm = A.V.mesh.comm
    if A.kind != "dense":
        raise ValueError(
            f"pc_type={pc.getType()!r} reads the matrix's entries, which an H² matrix does not "
            'keep. Leave pc_type at its default, or use FractionalLaplacian(..., kind="dense").'
        )
    (rows, size), _ = A.mat.getSizes()
    # Only LAPACK takes a dense matrix. MUMPS and the others take sparse storage.
    lapack = (
        comm.size == 1
        and pc.getType() in ("lu", "cholesky")
        and pc.getFactorSolverType() in (None, "petsc")
    )
    require_memory(
        comm,
        (16 if lapack else 48) * rows * size,
        f"A copy of the matrix for pc_type={pc.getType()!r}",
        "Leave pc_type at its default.",
    )
    explicit = A.mat.copy()
    explicit.scale(diffusivity)
    starts, columns, values = sparse.getValuesCSR()
    explicit.getDenseArray()[np.repeat(np.arange(rows), np.diff(starts)), columns] += values
    explicit.assemble()
    if not lapack:
        explicit = explicit.convert("aij")
    explicit.setOption(PETSc.Mat.Option.SPD, True)
    return explicit
