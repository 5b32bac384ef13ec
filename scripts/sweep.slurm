#!/usr/bin/env bash
# NOT RUN ON A CLUSTER: several hosts are tested only as two processes on one machine.
# From the checkout, on a file system that every node sees:
#   scripts/setup cuda12 && sbatch scripts/sweep.slurm scripts/ensemble.toml ensemble-run
# Submitting it again resumes. JAX gives each SLURM task one GPU, so keep the two counts below equal.
#SBATCH --job-name=jaxddm
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=4
#SBATCH --gpus-per-node=4
#SBATCH --cpus-per-task=4
#SBATCH --mem-per-cpu=4G
#SBATCH --time=12:00:00
#SBATCH --requeue
set -euo pipefail
srun --cpus-per-task="$SLURM_CPUS_PER_TASK" .venv/bin/jaxddm sweep "$1" --out "$2" --distributed
