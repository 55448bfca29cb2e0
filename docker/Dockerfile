# Build from the top of the checkout:  docker build -f docker/Dockerfile -t fraclap .
ARG BASE=debian:13-slim
FROM ${BASE}

# FFCx compiles forms at run time, so the compiler stays. gmsh links against the X libraries.
RUN apt-get update \
    && DEBIAN_FRONTEND=noninteractive apt-get install -y --no-install-recommends \
        ca-certificates gcc libc6-dev python3-dev python3-venv \
        libgl1 libglu1-mesa libgomp1 libxcursor1 libxft2 libxinerama1 \
    && rm -rf /var/lib/apt/lists/*

COPY . /opt/fraclap
RUN python3 -m venv /opt/venv \
    && /opt/venv/bin/pip install --no-cache-dir -c /opt/fraclap/constraints.txt "/opt/fraclap[binary]" \
    && rm -rf /opt/fraclap/build /opt/fraclap/*.egg-info

# Anyone may write to these, so that `docker run --user` works too.
RUN useradd --uid 1000 --home-dir /home/fraclap fraclap && install -d -m 1777 /home/fraclap /data
USER fraclap
ENV HOME=/home/fraclap PATH=/opt/venv/bin:/usr/local/bin:/usr/bin:/bin
WORKDIR /data
CMD ["fraclap", "--help"]
