"""The derivatives of hats, as uniform charges on simplices.

In 2D and 3D the Laplacian of a hat, extended by zero, is a charge on the facets of its support.
In 1D the first derivative, a charge on the cells, does as well and cancels less. Either way

    K[i,j] = factor · Σ_F Σ_G q[F,i] q[G,j] mean(k; F, G),

with the Riesz kernel k. This accounts for the exterior of the domain exactly.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from dolfinx_fraclap._integrals.patch import Patch
from dolfinx_fraclap._support.arrays import Floats, Indices, lane_order


@dataclass(frozen=True)
class Charges:
    """Charged simplices, numbered so that neighbours in the list are neighbours in space.

    Attributes:
        corners: An array (simplex, corner, coordinate).
        matrix: q, with a row for each simplex and a column for each hat.
    """

    corners: Floats
    matrix: sparse.csr_array


def charges_of(patch: Patch, derivatives: int) -> Charges:
    """The charges of all the hats of a patch, after two derivatives, or in 1D after one."""
    simplices, carriers, values = _slopes(patch) if derivatives == 1 else _normal_jumps(patch)
    hats = np.broadcast_to(patch.cells[:, None, :], values.shape)
    carriers = np.broadcast_to(carriers[:, :, None], values.shape)

    order = lane_order(patch.points[simplices].mean(axis=1))
    position = np.empty_like(order)
    position[order] = np.arange(len(order))
    on_hat = hats < patch.hat_count
    entries = values[on_hat], (position[carriers[on_hat]], hats[on_hat])
    return Charges(
        corners=patch.points[simplices[order]],
        matrix=sparse.csr_array(entries, shape=(len(simplices), patch.hat_count)),
    )


def _slopes(patch: Patch) -> tuple[Indices, Indices, Floats]:
    """The cells, the one that each cell charges, and the rise over it of each corner's hat."""
    ends = patch.points[patch.cells, 0]
    rises = np.sign(ends - ends[:, ::-1])
    return patch.cells, np.arange(len(ends))[:, None], rises[:, None, :]


def _normal_jumps(patch: Patch) -> tuple[Indices, Indices, Floats]:
    """The facets, those of each cell, and the flux into the cell through each of each hat."""
    # The inward normal times the area of the facet opposite corner k is d |T| ∇λₖ.
    fluxes = patch.fluxes @ patch.fluxes.transpose(0, 2, 1)
    return *patch.facets, fluxes * (patch.dim / patch.volumes)[:, None, None]
