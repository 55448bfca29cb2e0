"""PyNucleus's side of peer.py, which runs this with the Python of PyNucleus's environment.

Arguments: the mesh's .npz file, s, "dense" or "H2", and the .npz file for the results.
"""

import sys
import time
import timeit

import numpy as np
from PyNucleus_fem.DoFMaps import P1_DoFMap
from PyNucleus_fem.functions import constant
from PyNucleus_fem.mesh import mesh2d
from PyNucleus_nl.kernels import getFractionalKernel
from scipy.sparse.linalg import LinearOperator, gmres

mesh_path, s, kind, result_path = sys.argv[1:]
with np.load(mesh_path) as arrays:
    points, cells = np.ascontiguousarray(arrays["x"]), arrays["c"].astype(np.int32)
# Its boundary terms take their normals from the orientation of the cells.
clockwise = np.linalg.det(points[cells[:, 1:]] - points[cells[:, :1]]) < 0
cells[clockwise] = cells[clockwise, ::-1]
space = P1_DoFMap(mesh2d(points, cells))
kernel = getFractionalKernel(2, float(s), horizon=np.inf)

start = time.perf_counter()
matrix = space.assembleNonlocal(kernel, matrixFormat=kind)
seconds = time.perf_counter() - start

load = np.array(space.assembleRHS(constant(1.0)))
product = np.empty_like(load)


def multiply(x: np.ndarray) -> np.ndarray:
    matrix(np.ascontiguousarray(x), product)
    return product.copy()


operator = LinearOperator((len(load), len(load)), multiply, dtype=float)
solution, failed = gmres(operator, load, rtol=1e-10, restart=500, maxiter=4)
if failed:
    sys.exit("GMRES did not converge with PyNucleus's matrix.")
np.savez(
    result_path,
    seconds=seconds,
    product=min(timeit.repeat(lambda: matrix(load, product), number=1, repeat=20)),
    bytes=matrix.getMemorySize(),
    points=space.getDoFCoordinates(),
    solution=solution,
)
