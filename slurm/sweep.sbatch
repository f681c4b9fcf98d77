#!/bin/bash
# A sweep over algorithms and steps:  sbatch slurm/sweep.sbatch problem.h5 [flags]
# Compare them with:  mpibreg plot results/sweep-JOB/*.h5 --only convergence -o sweep.png
#SBATCH --account=YOUR_ACCOUNT
#SBATCH --job-name=mpibreg-sweep
#SBATCH --array=0-4
#SBATCH --ntasks=11
#SBATCH --time=00:30:00
#SBATCH --signal=USR1@120

# Your site: the MPI that mpi4py should load, and the environment that holds mpibreg.
# module load openmpi python
# source ~/venvs/mpibreg/bin/activate

cases=("fast 0.99" "async 0.99" "async 1.5" "sync 0.99" "piag 0.03")
read -r algorithm step <<<"${cases[$SLURM_ARRAY_TASK_ID]}"
srun python -m mpibreg solve --algorithm "$algorithm" --step "$step" --max-time 25m \
    -o "results/sweep-$SLURM_ARRAY_JOB_ID/$algorithm-$step.h5" --resume "$@"
