"""The local forms that DOLFINx assembles for us."""

import ufl
from dolfinx import fem
from dolfinx.fem import petsc as fem_petsc
from petsc4py import PETSc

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
    matrix = fem_petsc.assemble_matrix(compile_form(form), bcs=bcs)
    matrix.assemble()
    return matrix
