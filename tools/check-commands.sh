#!/usr/bin/env bash
# Runs the manual's commands and a demo with the installation on PATH, away from the checkout.
set -euo pipefail
checkout=$(cd "$(dirname "$0")/.." && pwd)
folder=$(mktemp -d)
trap 'rm -rf "$folder"' EXIT
cd "$folder"

python - <<'PYTHON'
import gmsh

gmsh.initialize()
gmsh.option.setNumber("General.Terminal", 0)
gmsh.option.setNumber("Mesh.MeshSizeMax", 0.1)
gmsh.model.occ.addRectangle(-1, -0.5, 0, 2, 1, roundedRadius=0.3)
gmsh.model.occ.synchronize()
gmsh.model.mesh.generate(2)
gmsh.write("part.msh")
PYTHON

set -x
mpiexec -n 2 fraclap info
mpiexec -n 2 fraclap solve part.msh --s 0.5 --alpha 0.8 --u0 "x**2 + y**2 < 0.1" --f "sin(t)" \
    --dt 0.01 --t-end 1 --out solve
fraclap poisson disk --h 0.02 --s 0.75 --f 1 --out poisson
fraclap eigen lshape --h 0.05 --s 0.5 -k 6 --out eigen
mpiexec -n 2 python "$checkout/demos/diffusion_wave.py" --small
test -s solve/u.png -a -s eigen/u.xdmf -a -s out/diffusion_wave.png

python - <<'PYTHON'
import json
import math

# For f = 1 on the unit disk, ∫u = π / ((1 + s) 4^s Γ(1 + s)²).
integral = json.load(open("poisson/summary.json"))["integral"]
assert math.isclose(integral, math.pi / (1.75 * 4**0.75 * math.gamma(1.75) ** 2), rel_tol=5e-3)
PYTHON
