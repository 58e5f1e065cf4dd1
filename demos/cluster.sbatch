#!/usr/bin/env bash
# sbatch demos/cluster.sbatch PROBLEM.toml DIR, from a checkout in which `make install` has run.
# Four copies of the mesh, each on the 32 ranks of one node, share out the samples.
#SBATCH --nodes=4
#SBATCH --ntasks-per-node=32
#SBATCH --time=04:00:00
# SIGUSR1 five minutes before the limit makes the run write a checkpoint and stop.
#SBATCH --signal=USR1@300

# --resume starts afresh in an empty folder, so the same job can be submitted again until it ends.
srun --mpi=pmix .venv/bin/fespde run "$1" -o "$2" --copies "$SLURM_JOB_NUM_NODES" --resume
