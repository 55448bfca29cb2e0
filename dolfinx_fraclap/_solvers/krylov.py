"""Functions of M⁻¹K applied to a vector, from a rational Krylov space that grows on demand."""

import itertools
import math
from collections.abc import Callable

import numpy as np
import scipy.linalg

from dolfinx_fraclap._matrices.forms import Multiplier, absolute_row_sums
from dolfinx_fraclap._solvers.linear import LinearSolver
from dolfinx_fraclap._solvers.matrix import SystemMatrix, Terms
from dolfinx_fraclap._solvers.methods import Usage
from dolfinx_fraclap._solvers.system import System
from dolfinx_fraclap._support.arrays import Floats
from dolfinx_fraclap._support.errors import ConvergenceError
from dolfinx_fraclap._support.memory import require_memory

_SPAN_OF_A_SHIFT = 300.0  # the ratio of the eigenvalues that one serves
_MOST_VECTORS = 2000


class Resolvents:
    """Solves with σM + K + B, for a few σ that span its spectrum. Everything is collective.

    Attributes:
        system: That which holds K.
        mass: The product with M.
        null: The constants that K + B takes to zero.
        solvers: One for each σ.
    """

    def __init__(self, system: System, terms: Terms, is_whole: bool, tol: float) -> None:
        matrix = SystemMatrix(system, None)
        matrix.update(terms)
        if not matrix.is_symmetric:
            raise ValueError(
                "A Propagator needs a symmetric problem, and local or diffusivity makes this one "
                'nonsymmetric. Use EvolutionProblem with dt="auto".'
            )
        self.system, self.mass, self.null = system, Multiplier(matrix.mass), matrix.null
        self._local = None if terms.local is None else Multiplier(terms.local)
        masses = absolute_row_sums(matrix.mass)[terms.free]
        count = system.comm.allreduce(len(terms.free))
        ratios = matrix.sizes[terms.free] / masses
        high = max(system.comm.allgather(ratios.max(initial=0.0))) or 1.0
        low = min(map(system.lowest, range(len(system))))
        low = min(low or high / count ** (2 / system.mesh.topology.dim), high)
        number = max(math.ceil(math.log(high / low, _SPAN_OF_A_SHIFT)), 1)
        usage, self.solvers = Usage(True, terms.local is None, is_whole, is_alike=False), []
        for shift in np.geomspace(low, high, 2 * number + 1)[1::2]:
            solver = LinearSolver(SystemMatrix(system, None), usage, None, "fraclap_propagator_")
            solver.update(terms._replace(shifts=(shift,) * len(system)))
            solver.ksp.setTolerances(rtol=min(tol, 1e-4))
            self.solvers.append(solver)

    def operator(self, u: Floats) -> Floats:
        """(K + B) u."""
        product = self.system.stiffness(u)
        return product if self._local is None else product + self._local(u)


class KrylovSpace:
    """An M-orthonormal basis, and the Galerkin matrix on it. Everything is collective.

    Args:
        resolvents: The solvers, which it takes in turn.
        vector: The one to apply functions to. It is zero on all but the free dofs.
    """

    def __init__(self, resolvents: Resolvents, vector: Floats) -> None:
        self._resolvents, self._comm = resolvents, resolvents.system.comm
        self._solvers = itertools.cycle(resolvents.solvers)
        self._basis, self._matrix = np.empty((0, len(vector))), np.empty((0, 0))
        self._size, self._is_whole = 0, False
        self._spectra: dict[int, tuple[Floats, Floats]] = {}
        # Rounding must not give the constants an eigenvalue, which a long time would show.
        self._means = vector - resolvents.null.centred(vector)
        self._norm = self._add(vector, 1e-14)

    def applied(self, function: Callable[[Floats], Floats], tol: float, floor: float) -> Floats:
        """function(M⁻¹K) vector, to `tol` of its size, or of this share of the vector's."""
        result = self._means * function(np.zeros(1))
        while self._size:
            lag = max(2 * len(self._resolvents.solvers), 3, self._size // 10)
            now = self._coefficients(function, self._size)
            if not np.isfinite(now).all():
                raise ConvergenceError(
                    "The solution overflows. Ask for an earlier time, or check local."
                )
            change = now - self._coefficients(function, max(self._size - lag, 0))
            is_close = np.linalg.norm(change) <= tol * max(np.linalg.norm(now), floor)
            if self._is_whole or (is_close and self._size > lag):
                return result + self._norm * now @ self._basis[: self._size]
            self._grow(1 + self._size // 20)
        return result

    def _coefficients(self, function: Callable[[Floats], Floats], size: int) -> Floats:
        """Those of the result from the first vectors, for the same on every rank."""
        result = np.zeros(self._size)
        if size and self._comm.rank == 0:
            if size not in self._spectra:
                self._spectra = dict([*self._spectra.items()][-3:])
                self._spectra[size] = scipy.linalg.eigh(self._matrix[:size, :size])
            values, vectors = self._spectra[size]
            with np.errstate(all="ignore"):
                result[:size] = vectors @ (function(values) * vectors[0])
        return self._comm.bcast(result)

    def _grow(self, count: int) -> None:
        if self._size >= _MOST_VECTORS:
            raise ConvergenceError(
                f"The Propagator has not met tol with {self._size} vectors: the solution has too "
                "many waves at this time. Use a larger tol, smoother data, or EvolutionProblem."
            )
        for _ in range(count):
            if not self._is_whole:
                load = self._resolvents.mass(self._basis[self._size - 1])
                self._add(next(self._solvers).solve(load), 1e-13)

    def _add(self, vector: Floats, least: float) -> float:
        """Add what is new in it, if that is more than this share, and return that part's norm."""
        mass, size = self._resolvents.mass, self._size
        whole = math.sqrt(self._comm.allreduce(vector @ mass(vector)))
        for _ in range(2):
            vector = self._resolvents.null.centred(vector)
            vector = (
                vector
                - self._comm.allreduce(self._basis[:size] @ mass(vector)) @ self._basis[:size]
            )
        norm = math.sqrt(self._comm.allreduce(vector @ mass(vector)))
        if not norm > least * whole:
            self._is_whole = True
            return 0.0
        if size == len(self._basis):
            room = max(size // 2, 16)
            nbytes = 8 * (size + room) * (len(vector) + 6 * (size + room))
            what = f"A Propagator with {size + room} vectors"
            require_memory(self._comm, nbytes, what, "Use a larger tol, or EvolutionProblem.")
            self._basis = np.vstack([self._basis, np.empty((room, len(vector)))])
            self._matrix = np.pad(self._matrix, (0, room))
        self._basis[size], self._size = vector / norm, size + 1
        product = self._resolvents.operator(self._basis[size])
        self._matrix[size, : size + 1] = self._comm.allreduce(self._basis[: size + 1] @ product)
        return norm
