# %% [markdown]
# # A fractional diffusion-wave on a disk
#
# We solve
#
# $$\partial_t^{3/2} u + (-\Delta)^{1/2} u = 0$$
#
# in the unit disk, with $u = 0$ outside. It starts at rest, from $u = 1$ on the disk of radius
# 0.275 and 0 elsewhere. With an order in time between 1 and 2, the solution both spreads like heat
# and oscillates like a wave.

# %%
import sys
from pathlib import Path

from mpi4py import MPI

from dolfinx import fem, io
from tqdm import tqdm

import dolfinx_fraclap as fl

SMALL = "--small" in sys.argv
comm, out = MPI.COMM_WORLD, Path("out")

mesh = fl.meshes.disk(comm, h=0.2 if SMALL else 0.03)
V = fem.functionspace(mesh, ("Lagrange", 1))
if comm.rank == 0:
    print("Assembling. The first run also compiles the kernels, which takes half a minute.")
A = fl.FractionalLaplacian(V, s=0.5)

dt, t_end = 0.1 if SMALL else 0.01, 2.0
problem = fl.EvolutionProblem(A, alpha=1.5, dt=dt, u0=lambda x: x[0] ** 2 + x[1] ** 2 < 0.275**2)

# %% [markdown]
# `problem.u` is an ordinary DOLFINx function, so DOLFINx writes the time series.

# %%
series, picture = out / "diffusion_wave.xdmf", out / "diffusion_wave.png"
out.mkdir(exist_ok=True)
with io.XDMFFile(comm, series, "w") as file:
    file.write_mesh(mesh)
    file.write_function(problem.u, 0.0)
    for t, u in tqdm(problem.steps(t_end), total=round(t_end / dt), disable=comm.rank > 0):
        file.write_function(u, t)

fl.plot.solution(problem.u, picture, title=f"α = 1.5, s = 0.5, t = {t_end:g}")
if comm.rank == 0:
    print(f"Picture:         {picture.resolve()}\nParaView series: {series.resolve()}")
