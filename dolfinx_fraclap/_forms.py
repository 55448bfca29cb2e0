"""The local forms that DOLFINx assembles for us."""

from mpi4py import MPI

import ufl
from dolfinx import fem, la
from petsc4py import PETSc

from dolfinx_fraclap._parallel import lasting_comm
from dolfinx_fraclap._stack import missing_compiler_advice


def compile_form(form: ufl.Form) -> fem.Form:
    """`fem.form`, with advice if the machine cannot compile."""
    try:
        return fem.form(form)
    except Exception as error:
        advice = missing_compiler_advice()
        if advice is None:
            raise
        raise RuntimeError(advice) from error


def mass_matrix(V: fem.FunctionSpace, bcs: list[fem.DirichletBC]) -> PETSc.Mat:
    """∫ u w, with the identity's rows and columns on the dofs of `bcs`."""
    return _assembled(ufl.TrialFunction(V) * ufl.TestFunction(V) * ufl.dx, bcs)


def laplace_matrix(V: fem.FunctionSpace, bcs: list[fem.DirichletBC]) -> PETSc.Mat:
    """∫ ∇u·∇w, with the identity's rows and columns on the dofs of `bcs`."""
    u, w = ufl.TrialFunction(V), ufl.TestFunction(V)
    return _assembled(ufl.dot(ufl.grad(u), ufl.grad(w)) * ufl.dx, bcs)


def _assembled(form: ufl.Form, bcs: list[fem.DirichletBC]) -> PETSc.Mat:
    compiled = compile_form(form)
    matrix = fem.assemble_matrix(compiled, bcs=bcs)
    matrix.scatter_reverse()
    return to_petsc(matrix, lasting_comm(compiled.mesh.comm))


def to_petsc(matrix: la.MatrixCSR, comm: MPI.Comm) -> PETSc.Mat:
    """A copy of the owned rows. DOLFINx's own PETSc matrices live on the mesh's communicator."""
    dofs = matrix.index_map(1)
    starts = matrix.indptr[: dofs.size_local + 1]
    columns = dofs.local_to_global(matrix.indices[: starts[-1]])
    csr = starts.astype(PETSc.IntType), columns.astype(PETSc.IntType), matrix.data[: starts[-1]]
    sizes = dofs.size_local, dofs.size_global
    return PETSc.Mat().createAIJ((sizes, sizes), csr=csr, comm=comm)
