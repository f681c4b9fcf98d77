"""What tolerating delays gains: on paced ranks, and on the simulated clock."""

from statistics import median

import mpibreg

from bench.common import python, solve, spread, table

PROBLEMS = {
    "paper": ("paper",),
    "tomography": ("tomography",),
    "paper, 1,500 × 150, seed 7": ("paper", "--size", 150, "--rows", 1500, "--seed", 7),
    "emission, 64², seed 7": ("emission", "--size", 64, "--seed", 7),
}
PACE, LONG_PACE, ASYNC_PACE = 0.02, 0.1, 0.001
_SLOW, _WAITING = ("--slow", "9:5,10:10"), ("--grace", "inf", "--no-balance")
_CLUSTERS = {
    "two slow": _SLOW,
    "two slow, `--no-balance`": (*_SLOW, "--no-balance"),
    "hiccups, 10 workers": ("--hiccups", "0.02:30"),
    "hiccups, 100": ("--hiccups", "0.02:30", "--workers", 100),
    "equal, jitter 0.05": ("--jitter", 0.05),
    "equal, jitter 0.3": ("--jitter", 0.3),
}


class Trial:
    def __init__(self, path):
        self.path, self.log = path, path.with_suffix(".log")
        solve(1, self.log, path, "--tol", 1e-8)
        with mpibreg.open_run(self.log) as run:
            self.minimum = run.objective
            reached = (run.progress["objective"][:] <= self.minimum * (1 + 1e-6)).argmax()
            self.passes = run.progress["passes"][reached]

    def seconds(self, ranks, *words, target=1e-6):
        return solve(ranks, self.log, *words, self.path, "--tol", 1e-5).time_to(self.minimum, target)

    def paced(self, words, pace, repeats):
        pairs = [[self.seconds(11, *words, "--pace", pace, *more) for more in (_WAITING, ())] for _ in range(repeats)]
        return spread([ours for _, ours in pairs]), spread([waiting / ours for waiting, ours in pairs])

    def simulated(self, words, seeds):
        flags = [word for word in words if word != "--no-balance"]
        pairs = [
            [self.seconds(1, "simulate", *more, "--seed", seed) for more in ((*flags, *_WAITING), words)]
            for seed in range(seeds if "--slow" not in words else 1)
        ]
        return spread([waiting / ours for waiting, ours in pairs])


def _against_async(trial, repeats):
    words = (*_SLOW, "--pace", ASYNC_PACE)
    fast = [trial.seconds(11, *words, target=1e-2) for _ in range(repeats)]
    slow = trial.seconds(11, *words, "--algorithm", "async", "--max-time", 28, target=1e-2)
    return spread(fast), spread([slow], 28), f"{slow / median(fast):.0f}"


def _emulated(trials, pace, repeats):
    rows = (
        (name, f"{10 * pace * each.passes:.3g}", *each.paced(_SLOW, pace, repeats), each.paced((), pace, repeats)[1])
        for name, each in trials.items()
    )
    header = ("Problem", "one process, seconds", "two slow, seconds", "gain", "equal workers, gain")
    table(f"Emulated: 11 ranks at --pace {pace}. One process counts as one such worker with all rows", header, rows)


def _trials(folder):
    for i, (name, words) in enumerate(PROBLEMS.items()):
        python(1, "-m", "mpibreg", "generate", *words, "-o", folder / f"delays-{i}.h5")
        yield name, Trial(folder / f"delays-{i}.h5")


def run(options, folder):
    trials = dict(_trials(folder))
    rows = (
        [name, *(trial.simulated(words, options.repeats) for words in _CLUSTERS.values())]
        for name, trial in trials.items()
    )
    table("Simulated: how many times sooner than `--grace inf --no-balance`, to 1e-6", ("Problem", *_CLUSTERS), rows)
    _emulated(trials, PACE, options.repeats)
    _emulated(trials, LONG_PACE, 1)
    table(
        f"Emulated: the paper's problem and workers at --pace {ASYNC_PACE}. Seconds to 1e-2.",
        ("`fast`", "`async`", "ratio"),
        [_against_async(trials["paper"], options.repeats)],
    )
