"""The time-dependent problem."""

import math
from collections.abc import Iterator

import numpy as np
from dolfinx import fem
from petsc4py import PETSc
from tqdm import tqdm

from dolfinx_fraclap._arrays import Floats
from dolfinx_fraclap._data import Data, Load, check_expression
from dolfinx_fraclap._errors import checked_choice, checked_number
from dolfinx_fraclap._forms import mass_matrix
from dolfinx_fraclap._kernels.convolution import SCHEMES, weights
from dolfinx_fraclap._kernels.history import DirectHistory
from dolfinx_fraclap._kernels.rules import simplex_rule
from dolfinx_fraclap._operator import FractionalLaplacian, check_operator
from dolfinx_fraclap._options import Options
from dolfinx_fraclap._parallel import collective_errors, require_same_everywhere
from dolfinx_fraclap._solver import LinearSolver, Multiplier, checked_solve
from dolfinx_fraclap._threads import single_threaded_blas


class EvolutionProblem:
    """The problem ∂ₜ^α u + κ (−Δ)^s u = f in Ω, with u = 0 outside Ω.

    ∂ₜ^α is the Caputo derivative. The initial values are u(0) = u0 and, for α > 1, u′(0) = du0.
    With w = u − u0 − t·du0, each step of Lubich's convolution quadrature solves

        (ω₀M + κK) wⁿ = Fⁿ − κK (u0 + tₙ du0) − M Σ_{j≥1} ωⱼ wⁿ⁻ʲ,    Σ ωⱼ ξʲ = (δ(ξ)/τ)^α,

    where δ is the generating polynomial of a backward differentiation formula.

    Data (u0, du0, f) is a number, a `fem.Function`, a `fem.Constant`, a UFL expression, or a
    callable of x with shape (3, n). Callables are evaluated at quadrature points.

    Args:
        A: The operator.
        alpha: The order in time, 0 < α ≤ 2.
        dt: The time step τ.
        u0: The initial value, which is L²-projected.
        du0: The initial velocity, likewise. Only for α > 1, where it defaults to zero.
        f: The source. A callable may take (x) or (x, t).
        t: A `fem.Constant` that the problem keeps at the time, for a UFL source to depend on.
        scheme: "bdf1", or "bdf2" with a corrected first step. They have orders 1 and 2, for
            rough initial values too.
        history: How to keep the past: "direct", or "auto" to let the package choose.
        diffusivity: κ > 0.
        petsc_options: Options for the KSP, without the prefix.
        petsc_options_prefix: The KSP's prefix in PETSc's options database.

    Attributes:
        u: The solution at `time`. Each step overwrites it, and none reads it.
        solver: The KSP.
    """

    def __init__(
        self,
        A: FractionalLaplacian,
        alpha: float,
        dt: float,
        *,
        u0: Data = 0.0,
        du0: Data | None = None,
        f: Data = 0.0,
        t: fem.Constant | None = None,
        scheme: str = "bdf2",
        history: str = "auto",
        diffusivity: float = 1.0,
        petsc_options: Options | None = None,
        petsc_options_prefix: str = "fraclap_",
    ) -> None:
        check_operator(A)
        self._comm = comm = A.V.mesh.comm
        with collective_errors(comm):
            self._alpha = alpha = checked_number("alpha", alpha, 0, 2, ends="(]")
            self._dt = dt = checked_number("dt", dt, 1e-100, 1e100)
            self._diffusivity = diffusivity = checked_number("diffusivity", diffusivity, 0)
            self._scheme = SCHEMES[checked_choice("scheme", scheme, SCHEMES)]
            checked_choice("history", history, ("auto", "direct"))
            if du0 is not None and alpha <= 1:
                raise ValueError(
                    f"du0 was given, but alpha = {alpha:g} takes no initial velocity. "
                    "Leave du0 out, or use alpha > 1."
                )
            if t is not None:
                if not isinstance(t, fem.Constant):
                    raise TypeError(f"t must be a fem.Constant(mesh, 0.0), not {t!r}.")
                check_expression(A.V, "t", t)
        require_same_everywhere(comm, alpha=alpha, dt=dt, scheme=scheme, diffusivity=diffusivity)

        self._clock, self._count = t, 0
        self._set_clock(0.0)
        mass = mass_matrix(A.V, [A.bc])
        self._mass, self._stiffness = Multiplier(mass), Multiplier(A.mat)
        # u, and for α > 1 its backward difference too.
        self._state = [_project(A, mass, Load(A.V, "u0", u0))]
        if alpha > 1:
            velocity = Load(A.V, "du0", 0.0 if du0 is None else du0)
            self._state.append(dt * _project(A, mass, velocity))
        self._source = Load(A.V, "f", f, in_time=True)
        self._history = DirectHistory(self._scheme, alpha, len(self._state[0]))

        shift = weights(self._scheme, alpha, 1)[0] * dt**-alpha
        self._system = LinearSolver(A, shift, diffusivity, petsc_options, petsc_options_prefix)
        self.solver: PETSc.KSP = self._system.ksp
        self.u = fem.Function(A.V, name="u")
        self._publish()

    @property
    def time(self) -> float:
        """The time that `u` belongs to."""
        return self._count * self._dt

    def step(self) -> fem.Function:
        """Advance by one step, and return `u`. A step that raises changes nothing.

        Raises:
            ConvergenceError: The solver failed.
        """
        try:
            with single_threaded_blas():
                # The unknown is ∇^m w, by which u departs from its extrapolation.
                extrapolation = np.sum(self._state, axis=0)
                residual = self._load() - self._diffusivity * self._stiffness(extrapolation)
                residual -= self._dt**-self._alpha * self._mass(self._history.weighted_sum())
                difference = self._system.solve(residual)
            self._history.append(difference)
            for level in reversed(self._state):
                level += difference
                difference = level
            self._count += 1
        finally:
            self._set_clock(self.time)
        self._publish()
        return self.u

    def steps(self, t_end: float) -> Iterator[tuple[float, fem.Function]]:
        """Step up to `t_end`, a whole number of steps, and yield (time, u) after each step."""
        return self._steps_until(self._step_number(t_end))

    def solve(self, t_end: float, *, progress: bool = False) -> fem.Function:
        """Step up to `t_end`, a whole number of steps, and return `u`.

        Args:
            t_end: The final time.
            progress: Whether rank 0 shows a progress bar.
        """
        last = self._step_number(t_end)
        hidden = not progress or self._comm.rank > 0
        for _ in tqdm(self._steps_until(last), total=last - self._count, disable=hidden):
            pass
        return self.u

    def _steps_until(self, last: int) -> Iterator[tuple[float, fem.Function]]:
        while self._count < last:
            self.step()
            yield self.time, self.u

    def _step_number(self, t_end: float) -> int:
        with collective_errors(self._comm):
            steps = checked_number("t_end", t_end, 0, ends="[)") / self._dt
            if not math.isclose(steps, round(steps), rel_tol=1e-10, abs_tol=1e-8):
                below, above = math.floor(steps) * self._dt, math.ceil(steps) * self._dt
                raise ValueError(
                    f"t_end = {t_end} is not a whole number of steps of dt = {self._dt}. "
                    f"Use {below:.12g} or {above:.12g}, or another dt."
                )
            if round(steps) < self._count:
                raise ValueError(
                    f"t_end = {t_end} is before the present time, {self.time:.12g}. "
                    "Make a new problem to start again."
                )
        require_same_everywhere(self._comm, t_end=t_end)
        return round(steps)

    def _load(self) -> Floats:
        """The source of the next step, with the scheme's corrections."""
        if self._scheme.order == 1 and self._alpha > 1:
            # The mean over the step keeps the first order for a source that is rough at t = 0.
            nodes, shares = simplex_rule(1, 5)
            return shares @ [self._source_at(self._count + node) for node in nodes[:, 1]]
        load = self._source_at(self._count + 1)
        if self._count < self._scheme.order - 1:
            initial = self._source_at(0) - self._diffusivity * self._stiffness(self._state[0])
            load += self._scheme.corrections[0][self._count] * initial
        return load

    def _source_at(self, steps: float) -> Floats:
        self._set_clock(steps * self._dt)
        return self._source.assemble(steps * self._dt)

    def _set_clock(self, time: float) -> None:
        if self._clock is not None:
            self._clock.value = time

    def _publish(self) -> None:
        self.u.x.array[: len(self._state[0])] = self._state[0]
        self.u.x.scatter_forward()


def _project(A: FractionalLaplacian, mass: PETSc.Mat, data: Load) -> Floats:
    """The L² projection of data onto the functions that vanish on the boundary."""
    solution, load = mass.createVecs()
    load.array[A._interior] = data.assemble()[A._interior]
    ksp = PETSc.KSP().create(mass.comm)
    ksp.setOperators(mass)
    ksp.setType("cg")
    ksp.getPC().setType("jacobi")
    ksp.setTolerances(rtol=1e-14, atol=1e-100)
    return checked_solve(ksp, load, solution)
