#!/bin/bash
# A run that outlasts the time limit:  sbatch slurm/long-run.sbatch problem.h5 [flags]
# Ahead of the limit it gets SIGUSR1, saves a checkpoint and goes back into the queue.
#SBATCH --account=YOUR_ACCOUNT
#SBATCH --job-name=mpibreg-long
#SBATCH --ntasks=65
#SBATCH --time=04:00:00
#SBATCH --signal=USR1@180
#SBATCH --requeue
#SBATCH --open-mode=append

# Your site: the MPI that mpi4py should load, and the environment that holds mpibreg.
# module load openmpi python
# source ~/venvs/mpibreg/bin/activate

srun python -m mpibreg solve -o "results/run-$SLURM_JOB_ID.h5" --resume --stall-timeout 10m "$@"
code=$?
if [ "$code" -eq 75 ]; then
    scontrol requeue "$SLURM_JOB_ID"
fi
exit "$code"
