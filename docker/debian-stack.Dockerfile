# For `make test-debian`: the checkout on Debian's own DOLFINx 0.9, PETSc and Open MPI.
ARG BASE=debian:13-slim
FROM ${BASE}

RUN apt-get update \
    && DEBIAN_FRONTEND=noninteractive apt-get install -y --no-install-recommends \
        ca-certificates gcc make openmpi-bin python3-dev python3-venv \
        python3-dolfinx python3-dolfinx-real python3-slepc4py \
        python3-gmsh python3-matplotlib python3-numba python3-scipy \
    && rm -rf /var/lib/apt/lists/*

COPY . /opt/fraclap
WORKDIR /opt/fraclap
RUN make environment
