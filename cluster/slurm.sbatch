#!/bin/bash
# Runs one sba-ray command on a Ray cluster made of the job's nodes.
# Submit it with the environment that has sba-ray activated:
#
#   sbatch --nodes=4 cluster/slurm.sbatch run problem.py --out runs/first
#   sbatch --nodes=4 cluster/slurm.sbatch resume runs/first
#
#SBATCH --job-name=sba-ray
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=1
#SBATCH --cpus-per-task=4
#SBATCH --time=1:00:00
# Stop the run, so that it can be resumed, shortly before the time limit.
#SBATCH --signal=B:TERM@60
# Carry on if a node other than the first fails.
#SBATCH --no-kill
# A second `run` into the same folder would be refused.
#SBATCH --no-requeue
set -euo pipefail

# What each node offers besides CPUs and GPUs, such as '{"licence": 1}'.
resources='{}'
start_seconds=300

fail() {
    echo "slurm.sbatch: $1" >&2
    exit "${2:-1}"
}
[[ $# -gt 0 && ${SLURM_JOB_ID:-} ]] || fail "usage: sbatch slurm.sbatch COMMAND [ARGUMENT ...]" 2
command -v sba-ray >/dev/null || fail "activate the environment that has sba-ray, then submit" 2

# The token travels in the environment, so it is in no file and on no command line.
RAY_AUTH_TOKEN=$(python -c 'import secrets; print(secrets.token_hex(32))')
export RAY_AUTH_TOKEN RAY_AUTH_MODE=token RAY_USAGE_STATS_ENABLED=0 RAY_ENABLE_UV_RUN_RUNTIME_ENV=0

# Ray would count all of a machine's cores, not only the job's.
cpus=${SLURM_CPUS_PER_TASK:-1}
node=(python -m sba_ray.engine.ray.node --cpus="$cpus" --resources="$resources")
# srun would ask the other nodes for all of --gpus. Without it, a step has its nodes' share.
unset SLURM_GPUS
others=$((SLURM_JOB_NUM_NODES - 1))
last=$(scontrol show hostnames "$SLURM_JOB_NODELIST" | tail -n 1)
peer=$(scontrol show node "$last" | grep -oP 'NodeAddr=\K\S+')

# Slurm would kill the nodes anyway, but would then report their step as failed.
stop_nodes() {
    set +e
    if [[ ${joined:-} ]]; then
        # One task of an array has the array's own id, which alone would name all the tasks.
        job=${SLURM_ARRAY_JOB_ID:+${SLURM_ARRAY_JOB_ID}_${SLURM_ARRAY_TASK_ID}}
        scancel --signal=TERM "${job:-$SLURM_JOB_ID}" # reaches every step but this script
        read -r -d '' -t 30 -u "$joined"              # until srun ends
    fi
    kill "$head_pid" 2>/dev/null
}

# Each node prints one line, the cluster's address, once it is up.
exec {head}< <(exec "${node[@]}" --head-for="$peer")
head_pid=$!
trap stop_nodes EXIT
read -r -t $start_seconds -u "$head" address || fail "the head did not start"
if ((others)); then
    exec {joined}< <(
        srun --relative=1 --nodes=$others --ntasks=$others --cpus-per-task="$cpus" --export=ALL \
            --no-kill --kill-on-bad-exit=0 --wait=0 "${node[@]}" --join="$address"
    )
    for ((n = 0; n < others; n++)); do
        read -r -t $start_seconds -u "$joined" || fail "only $n of $others other nodes started"
    done
fi

# In the background, since bash puts off a trap until the command in the foreground has ended.
sba-ray "$@" --address "$address" &
driver=$!
trap 'kill "$driver" 2>/dev/null || true' TERM
while kill -0 "$driver" 2>/dev/null; do
    wait "$driver" || true
done
wait "$driver"
