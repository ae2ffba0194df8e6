# One image for every node, since all need the same Python, Ray and Equiplay. From the repository's root:
#   docker build --file deploy/Dockerfile --tag equiplay:local .
FROM python:3.11-slim

# KubeRay's health probes call wget.
RUN apt-get update \
    && apt-get install --yes --no-install-recommends wget \
    && rm -rf /var/lib/apt/lists/*

# Keep this equal to rayVersion in rayjob.yaml. The extra `cluster` has the job server that KubeRay calls.
ARG RAY_VERSION=2.61.0
COPY . /source
RUN pip install --no-cache-dir "/source[cluster,report]" "ray==${RAY_VERSION}" \
    && rm -rf /source \
    && useradd --create-home --uid 1000 equiplay

# The image holds no token, and Ray refuses to start a node without one.
ENV RAY_AUTH_MODE=token \
    RAY_USAGE_STATS_ENABLED=0 \
    OMP_NUM_THREADS=1 \
    OPENBLAS_NUM_THREADS=1

USER 1000:1000
WORKDIR /home/equiplay
CMD ["equiplay", "--help"]
