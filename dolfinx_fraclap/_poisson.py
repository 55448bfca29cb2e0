"""The stationary problem."""

from dolfinx import fem
from petsc4py import PETSc

from dolfinx_fraclap._data import Data, Load
from dolfinx_fraclap._errors import checked_number
from dolfinx_fraclap._operator import FractionalLaplacian, check_operator
from dolfinx_fraclap._options import Options
from dolfinx_fraclap._parallel import collective_errors, require_same_everywhere
from dolfinx_fraclap._solver import LinearSolver


class PoissonProblem:
    """The problem κ (−Δ)^s u = f in Ω, with u = 0 outside Ω.

    Args:
        A: The operator.
        f: A number, a `fem.Function`, a `fem.Constant`, a UFL expression, or a callable of x with
            shape (3, n). A callable is evaluated at quadrature points.
        diffusivity: κ > 0.
        petsc_options: Options for the KSP, without the prefix. The default is CG with a
            preconditioner whose quality does not depend on the mesh.
        petsc_options_prefix: The KSP's prefix in PETSc's options database.

    Attributes:
        solver: The KSP.
    """

    def __init__(
        self,
        A: FractionalLaplacian,
        f: Data,
        *,
        diffusivity: float = 1.0,
        petsc_options: Options | None = None,
        petsc_options_prefix: str = "fraclap_",
    ) -> None:
        check_operator(A)
        with collective_errors(A.V.mesh.comm):
            diffusivity = checked_number("diffusivity", diffusivity, 0)
        require_same_everywhere(A.V.mesh.comm, diffusivity=diffusivity)
        self._V = A.V
        self._load = Load(A.V, "f", f)
        self._load.assemble()  # refuses bad data before the costly set-up
        self._system = LinearSolver(A, 0.0, diffusivity, petsc_options, petsc_options_prefix)
        self.solver: PETSc.KSP = self._system.ksp

    def solve(self) -> fem.Function:
        """The solution for the present values of f, as a new function.

        Raises:
            ConvergenceError: The solver failed.
        """
        values = self._system.solve(self._load.assemble())
        u = fem.Function(self._V, name="u")
        u.x.array[: len(values)] = values
        u.x.scatter_forward()
        return u
