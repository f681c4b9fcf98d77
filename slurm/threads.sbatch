#!/bin/bash
# Several nodes, each with one worker that uses all its cores:  sbatch slurm/threads.sbatch problem.h5 [flags]
#SBATCH --account=YOUR_ACCOUNT
#SBATCH --job-name=mpibreg-threads
#SBATCH --nodes=4
#SBATCH --exclusive
#SBATCH --time=01:00:00
#SBATCH --signal=USR1@120

# Your site: the MPI that mpi4py should load, and the environment that holds mpibreg.
# module load openmpi python
# source ~/venvs/mpibreg/bin/activate

log=results/run-$SLURM_JOB_ID.h5
# One task more than nodes, dealt in turn, puts rank 0 beside the last worker.
srun --ntasks=$((SLURM_JOB_NUM_NODES + 1)) --distribution=cyclic --overcommit --cpu-bind=none \
    --kill-on-bad-exit=0 --wait=30 python -m mpibreg solve -o "$log" --resume "$@"
code=$?
# If a rank had to be killed, srun reports that, and only the log knows how the run ended.
if [ "$code" -ne 0 ] && [ "$code" -ne 2 ] && [ -e "$log" ]; then
    python -m mpibreg inspect "$log" --exit-code >/dev/null
    code=$?
fi
exit "$code"
