"""The calls that differ between versions of DOLFINx."""

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import mesh as dmesh

from dolfinx_fraclap._arrays import Floats, Indices


def geometry_dofmap(mesh: dmesh.Mesh) -> Indices:
    """The geometry nodes of each cell."""
    return mesh.geometry.dofmaps[0]


def create_simplex_mesh(comm: MPI.Comm, points: Floats, cells: Indices) -> dmesh.Mesh:
    """Distribute a mesh that any of the ranks hold, with a layer of ghost cells."""
    cell = ("interval", "triangle", "tetrahedron")[cells.shape[1] - 2]
    domain = ufl.Mesh(basix.ufl.element("Lagrange", cell, 1, shape=(points.shape[1],)))
    partitioner = dmesh.create_cell_partitioner(dmesh.GhostMode.shared_facet, 2)
    return dmesh.create_mesh(
        comm, cells=cells.astype(np.int64), x=points, e=domain, partitioner=partitioner
    )
