#!/bin/bash
# One run:  sbatch slurm/one-run.sbatch problem.h5 [flags]
#SBATCH --account=YOUR_ACCOUNT
#SBATCH --job-name=mpibreg
#SBATCH --ntasks=11
#SBATCH --time=00:30:00
#SBATCH --signal=USR1@120

# Your site: the MPI that mpi4py should load, and the environment that holds mpibreg.
# module load openmpi python
# source ~/venvs/mpibreg/bin/activate

srun python -m mpibreg solve -o "results/run-$SLURM_JOB_ID.h5" --resume "$@"
