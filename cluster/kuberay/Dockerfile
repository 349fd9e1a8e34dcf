# The image of every pod in rayjob.yaml. Build it from the root of the repository:
#   docker build -f cluster/kuberay/Dockerfile -t sba-ray:0.1.0 .
FROM python:3.11-slim

# KubeRay's health checks may call wget.
RUN apt-get update \
    && apt-get install -y --no-install-recommends wget \
    && rm -rf /var/lib/apt/lists/*

COPY pyproject.toml hatch_build.py README.md /source/
COPY sba_ray /source/sba_ray
COPY workloads /source/workloads
# Job submission needs ray[default]. Its version is rayVersion in rayjob.yaml.
RUN pip install --no-cache-dir "/source[simpy]" "ray[default]==2.61.0"
COPY --chmod=755 cluster/kuberay/run-or-resume /usr/local/bin/

RUN useradd --create-home --uid 1000 ray
USER 1000
WORKDIR /home/ray

# Without this file, the head asks cloud metadata services where it runs.
RUN echo '{}' > ray_bootstrap_config.yaml
# The head sends one report even when statistics are off, so that goes to a closed local port.
ENV RAY_USAGE_STATS_ENABLED=0 RAY_USAGE_STATS_REPORT_URL=http://127.0.0.1:9/
