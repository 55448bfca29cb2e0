"""Pictures of solutions. They need no display, and are collective: rank 0 writes the file."""

import os
from pathlib import Path

import numpy as np
from dolfinx import fem

from dolfinx_fraclap._geometry import check_space, owned_cells
from dolfinx_fraclap._parallel import collective_errors

__all__ = ["solution"]


def solution(u: fem.Function, path: str | os.PathLike[str], *, title: str = "") -> None:
    """Draw a P1 function on a 1D or 2D mesh.

    Args:
        u: The function.
        path: The file to write. Its suffix chooses the format, such as .png or .pdf.
        title: The text above the picture.
    """
    from matplotlib.figure import Figure
    from matplotlib.tri import Triangulation

    V = u.function_space
    check_space(V)
    dofs, corners = owned_cells(V)
    parts = V.mesh.comm.gather((corners, u.x.array[dofs]))
    with collective_errors(V.mesh.comm):
        if parts is None:
            return
        corners, values = map(np.concatenate, zip(*parts, strict=True))
        figure = Figure(figsize=(5.5, 4.5), layout="constrained")
        axes = figure.subplots()
        if V.mesh.topology.dim == 1:
            axes.plot(corners[:, :, 0].T, values.T, color="C0")
        else:
            x, y, _ = corners.reshape(-1, 3).T
            triangles = Triangulation(x, y, np.arange(values.size).reshape(-1, 3))
            figure.colorbar(axes.tripcolor(triangles, values.ravel(), shading="gouraud"))
            axes.set_aspect("equal")
        axes.set_title(title)
        Path(path).parent.mkdir(parents=True, exist_ok=True)
        figure.savefig(path, dpi=150)
