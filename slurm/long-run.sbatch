#!/bin/bash
# A run that outlasts the time limit:  sbatch slurm/long-run.sbatch problem.h5 [flags]
# Ahead of the limit it gets SIGUSR1, saves a checkpoint and goes back into the queue. So it does if it loses a rank
# that it cannot do without. It gives up after $MOST_REQUEUES times.
#SBATCH --account=YOUR_ACCOUNT
#SBATCH --job-name=mpibreg-long
#SBATCH --ntasks=65
#SBATCH --time=04:00:00
#SBATCH --signal=USR1@300
#SBATCH --requeue
#SBATCH --open-mode=append

# Your site: the MPI that mpi4py should load, and the environment that holds mpibreg.
# module load openmpi python
# source ~/venvs/mpibreg/bin/activate

# SLURM 22.05 does not pass --cpus-per-task on to srun. If a task dies, the others get 30 s to end by themselves.
export ${SLURM_CPUS_PER_TASK:+SRUN_CPUS_PER_TASK=$SLURM_CPUS_PER_TASK} SLURM_KILL_BAD_EXIT=0 SLURM_WAIT=30

log=results/run-$SLURM_JOB_ID.h5
srun python -m mpibreg solve -o "$log" --resume --stall-timeout 10m "$@"
code=$?
# If a rank had to be killed, srun reports that, and only the log knows how the run ended.
if [ "$code" -ne 0 ] && [ "$code" -ne 2 ] && [ -e "$log" ]; then
    python -m mpibreg inspect "$log" --exit-code >/dev/null
    code=$?
fi
if [ "$code" -gt 3 ] && [ "${SLURM_RESTART_COUNT:-0}" -lt "${MOST_REQUEUES:-20}" ]; then
    scontrol requeue "$SLURM_JOB_ID"
fi
exit "$code"
