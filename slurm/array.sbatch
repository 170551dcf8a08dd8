#!/bin/bash
# A study as a job array. Each task takes cases until none is left, so any number of tasks will do.
# Activate the environment that holds fastnet, then:
#   sbatch array.sbatch STUDY.toml FOLDER [flags of fastnet sweep]
#SBATCH --job-name=fastnet
#SBATCH --array=0-3
#SBATCH --cpus-per-task=1
#SBATCH --time=04:00:00
#SBATCH --signal=B:USR1@120
#SBATCH --requeue
#SBATCH --open-mode=append
#SBATCH --output=fastnet-%A_%a.log

set -u
fastnet=(fastnet)
study=${1:?give the study file} out=${2:?give the folder for the results}

# The shell runs a trap only while it waits, so the work goes to the background.
near_limit=
trap 'near_limit=yes; kill -USR1 $! 2>/dev/null' USR1
trap 'kill -TERM $! 2>/dev/null' TERM
"${fastnet[@]}" sweep "$study" --out "$out" "${@:3}" &
while kill -0 $! 2>/dev/null; do wait $!; done
wait $!
status=$?

# 75 is a stop with checkpoints written. Above 128, the signal came before any work.
if [[ -n $near_limit && ($status -eq 75 || $status -gt 128) ]]; then
    echo "fastnet: near the time limit, so the job is requeued"
    scontrol requeue "${SLURM_ARRAY_JOB_ID:-$SLURM_JOB_ID}${SLURM_ARRAY_TASK_ID:+_$SLURM_ARRAY_TASK_ID}"
fi
exit "$status"
