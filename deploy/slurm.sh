#!/bin/bash
# Starts a Ray cluster on the job's nodes and runs one Equiplay command on it. See docs/deploy.md.
#   sbatch deploy/slurm.sh run market.yaml --out runs/market
#   sbatch deploy/slurm.sh resume runs/market
#SBATCH --job-name=equiplay
#SBATCH --nodes=3
#SBATCH --exclusive
#SBATCH --mem=0
#SBATCH --time=01:00:00
#SBATCH --signal=B:TERM@60
set -euo pipefail

if (($# == 0)); then
    echo "usage: sbatch slurm.sh run SCENARIO [FLAG...] | resume RUN" >&2
    exit 2
fi

# A token for this job alone. It travels in the environment, which other users cannot read.
RAY_AUTH_TOKEN=$(python -c 'import secrets; print(secrets.token_hex(32))')
export RAY_AUTH_TOKEN RAY_AUTH_MODE=token RAY_USAGE_STATS_ENABLED=0
export OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1

# This script runs on the job's first node, which becomes the head.
host=${EQUIPLAY_HEAD_IP:-$(python -c 'import socket; print(socket.gethostbyname(socket.gethostname()))')}
port=${EQUIPLAY_PORT:-6379}
export RAY_ADDRESS=$host:$port

started=()
trap 'kill "${started[@]}" 2>/dev/null || true; wait' EXIT

wait_for_nodes() {
    timeout "${EQUIPLAY_START_SECONDS:-300}" python - "$1" <<'PYTHON' && return
import os, socket, sys, time

host, port = os.environ["RAY_ADDRESS"].rsplit(":", 1)
while True:
    with socket.socket() as probe:
        if probe.connect_ex((host, int(port))) == 0:
            break
    time.sleep(1)

import ray

ray.init(logging_level="ERROR")
while sum(node["Alive"] for node in ray.nodes()) < int(sys.argv[1]):
    time.sleep(1)
PYTHON
    echo "Ray did not start on $1 node(s) at $RAY_ADDRESS. Its own messages are above." >&2
    exit 1
}

# Socket paths are short, so Ray's files cannot go under a long TMPDIR.
ray start --head --node-ip-address="$host" --port="$port" --temp-dir="/tmp/equiplay-$SLURM_JOB_ID" \
    --include-dashboard=false --disable-usage-stats --block >&2 &
started+=($!)
wait_for_nodes 1

workers=$((SLURM_JOB_NUM_NODES - 1))
if ((workers > 0)); then
    # The run outlives a lost worker, so one task's end must not end the others.
    srun --nodes="$workers" --ntasks="$workers" --ntasks-per-node=1 --exclude="$SLURMD_NODENAME" \
        --export=ALL --cpu-bind=none --no-kill --kill-on-bad-exit=0 --wait=0 \
        ray start --address="$RAY_ADDRESS" --disable-usage-stats --block >&2 &
    started+=($!)
    wait_for_nodes "$SLURM_JOB_NUM_NODES"
fi

# In the background, so that the warning before the time limit reaches Equiplay while Ray still runs.
equiplay "$@" &
launcher=$!
trap 'kill "$launcher" 2>/dev/null || true; wait "$launcher"; exit' TERM
wait "$launcher"
