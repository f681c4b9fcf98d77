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

# SLURM 22.05 does not pass --cpus-per-task on to srun. If a task dies, the others get 30 s to end by themselves.
export ${SLURM_CPUS_PER_TASK:+SRUN_CPUS_PER_TASK=$SLURM_CPUS_PER_TASK} SLURM_KILL_BAD_EXIT=0 SLURM_WAIT=30

cases=("fast 0.99" "async 0.99" "async 1.5" "sync 0.99" "piag 0.03")
read -r algorithm step <<<"${cases[$SLURM_ARRAY_TASK_ID]}"
log=results/sweep-$SLURM_ARRAY_JOB_ID/$algorithm-$step.h5
srun python -m mpibreg solve --algorithm "$algorithm" --step "$step" --max-time 25m -o "$log" --resume "$@"
code=$?
# If a rank had to be killed, srun reports that, and only the log knows how the run ended.
if [ "$code" -ne 0 ] && [ "$code" -ne 2 ] && [ -e "$log" ]; then
    python -m mpibreg inspect "$log" --exit-code >/dev/null
    code=$?
fi
exit "$code"
