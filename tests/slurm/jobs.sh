# Submit each job script, scaled down to the node, and check its log. Sourced after cluster.sh.
trap 'code=$?; [ $code -eq 0 ] || tail -n 30 slurm-*.out controller.log node.log' EXIT
minimum=2.592520415

submit() {
    local job
    job=$(sbatch --parsable "$@")
    while [ -n "$(squeue --noheader)" ]; do sleep 1; done
    echo "$job"
}

# expect NAME LOG CONDITION: the condition is Python, on what `inspect --json` gives.
expect() {
    mpibreg inspect "$2" --json | python -c "
import json, sys
run = json.load(sys.stdin)
solved = abs(run['objective'] / $minimum - 1) < 1e-4
assert $3, run"
    echo "ok: $1"
}

mpibreg generate paper -o problem.h5

job=$(submit --ntasks 3 slurm/one-run.sbatch problem.h5)
expect "one run" "results/run-$job.h5" "solved and run['workers'] == 2 and run['slurm_job_id'] == '$job'"

job=$(submit --ntasks 2 slurm/sweep.sbatch problem.h5 --max-iterations 300)
for case in fast-0.99 async-0.99 async-1.5 sync-0.99 piag-0.03; do
    expect "sweep, $case" "results/sweep-$job/$case.h5" "f\"{run['algorithm']}-{run['settings']['step']}\" == '$case'"
done

job=$(submit --nodes 1 slurm/threads.sbatch problem.h5)
expect "threads" "results/run-$job.h5" "solved and run['workers'] == 1"

job=$(SLURM_MPI_TYPE=none submit --ntasks 3 slurm/one-run.sbatch problem.h5)
[ "$(grep -c 'sees each one alone' "slurm-$job.out")" = 1 ]
[ ! -e "results/run-$job.h5" ]
echo "ok: the wrong launcher gets one message"

# 45 s of work. SLURM looks at its clock every 30 s, and sends the signal at the first look.
job=$(submit --ntasks 3 --time 1 --signal USR1@20 slurm/long-run.sbatch problem.h5 --pace 1.5)
expect "a requeued run" "results/run-$job.h5" "solved and run['status'] == 'converged' and run['events']['resume'] >= 1"
grep -c "status      interrupted" "slurm-$job.out" | sed 's/^/times requeued: /'
