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

# SLURM 22.05 does not pass --cpus-per-task on to srun. If a task dies, the others get 30 s to end by themselves.
export ${SLURM_CPUS_PER_TASK:+SRUN_CPUS_PER_TASK=$SLURM_CPUS_PER_TASK} SLURM_KILL_BAD_EXIT=0 SLURM_WAIT=30

log=results/run-$SLURM_JOB_ID.h5
srun python -m mpibreg solve -o "$log" --resume "$@"
code=$?
# If a rank had to be killed, srun reports that, and only the log knows how the run ended.
if [ "$code" -ne 0 ] && [ "$code" -ne 2 ] && [ -e "$log" ]; then
    python -m mpibreg inspect "$log" --exit-code >/dev/null
    code=$?
fi
exit "$code"
