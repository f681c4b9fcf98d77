"""The paper's Figures 1 and 2, from real runs on 11 ranks with two slowed workers."""

import argparse
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from scipy.special import kl_div

import mpibreg
from mpibreg.problems import examples

from bench.common import solve, table

STEPS = (0.003, 0.01, 0.03, 0.1, 0.3, 0.99, 1.5, 2.0, 3.0, 5.0)
THEORY, PACE = 0.99, 0.002
NAMES = {"async": "async (Algorithm 1)", "sync": "sync", "piag": "piag", "fast": "fast"}


@dataclass
class Trajectory:
    step: float
    diverged: bool
    k: np.ndarray
    time: np.ndarray
    bregman: np.ndarray  # D_h(x*, xᵏ)
    squared: np.ndarray  # ‖xᵏ − x*‖²
    smoothness: float

    @property
    def score(self):
        return np.inf if self.diverged else self.bregman[-1]


class Experiment:
    def __init__(self, folder, seconds):
        self.folder, self.seconds, self.problem, self.runs = folder, seconds, examples.paper(), {}
        self.solution = mpibreg.solve(self.problem.A, self.problem.b, tol=1e-12, **self.problem.options).x

    def run(self, algorithm, step):
        if (algorithm, step) not in self.runs:
            log, tol = self.folder / f"{algorithm}-{step:.3g}.h5", 1e-6 if algorithm == "fast" else 0
            solve(
                11,
                log,
                "--algorithm",
                algorithm,
                "--step",
                step,
                "--pace",
                PACE,
                "--tol",
                tol,
                "--max-time",
                self.seconds,
            )
            with mpibreg.open_run(log) as run, np.errstate(all="ignore"):
                k, time, x = (run.iterates[name][:] for name in ("k", "time", "x"))
                distances = kl_div(self.solution, x).sum(axis=1), ((x - self.solution) ** 2).sum(axis=1)
                found = Trajectory(step, run.status == "diverged", k, time, *distances, run.attrs["smoothness"])
            self.runs[algorithm, step] = found
            print(
                f"{algorithm} at {step:.3g}/L: " + ("diverged" if found.diverged else f"D_h {found.score:.3g}"),
                flush=True,
            )
        return self.runs[algorithm, step]

    def tuned(self, algorithm):
        """The paper's rule, the least D_h at the end. The search walks from 0.99/L while that falls."""
        at = STEPS.index(THEORY)
        way = -1 if self.run(algorithm, THEORY).diverged else 1
        while 0 <= at + way < len(STEPS):
            here, there = self.run(algorithm, STEPS[at]), self.run(algorithm, STEPS[at + way])
            if there.score >= here.score and not here.diverged:
                break
            at += way
        return self.run(algorithm, STEPS[at])


def figure_1(run):
    figure = Figure(figsize=(10, 3.6), layout="constrained")
    labels = ("$D_h(x^*, x^k)$", r"$\|x^k - x^*\|^2$")
    for axes, values, label in zip(figure.subplots(1, 2), (run.bregman, run.squared), labels):
        axes.semilogy(run.k, values)
        axes.set(xlabel="iteration k", ylabel=label)
        axes.grid(alpha=0.3, which="both")
    figure.suptitle("Algorithm 1 at γ = 0.99/L")
    return figure


def figure_2(panels, fast):
    figure = Figure(figsize=(13, 4), layout="constrained")
    start, lowest = fast.bregman[0], min(run.score for runs in panels.values() for run in runs.values())
    for axes, (title, runs) in zip(figure.subplots(1, len(panels), sharey=True), panels.items()):
        for algorithm, run in (runs | {"fast": fast}).items():
            step = "" if algorithm == "fast" else f", {run.step:.2g}/L" + ", diverges" * run.diverged
            axes.semilogy(run.time, np.minimum(run.bregman, 1e3 * start), label=NAMES[algorithm] + step)
        axes.set(title=title, xlabel="seconds, emulated speeds", ylim=(lowest / 4, 2 * start))
        axes.grid(alpha=0.3, which="both")
        axes.legend(loc="lower right", fontsize=9)
    figure.axes[0].set_ylabel("$D_h(x^*, x^k)$")
    return figure


def lead(runs):
    """How many times sooner async gets to where sync ends."""
    there = runs["async"].time[np.argmax(runs["async"].bregman <= runs["sync"].score)]
    return f"{runs['sync'].time[-1] / there:.2f}" if there else "none"


def main():
    parser = argparse.ArgumentParser(prog="run/paper", description=__doc__)
    parser.add_argument("-o", "--output", type=Path, default=Path("results/paper"), help="folder for figures and logs")
    parser.add_argument("--seconds", type=float, default=12, help="for each run (default 12)")
    options = parser.parse_args()
    experiment, algorithms = Experiment(options.output, options.seconds), ("async", "sync", "piag")
    theory = {name: experiment.run(name, THEORY) for name in algorithms}
    cautious = THEORY * theory["async"].smoothness / experiment.problem.A.sum()
    panels = {
        "Theoretical step": theory,
        "Tuned steps": {name: experiment.tuned(name) for name in algorithms},
        "With the sum of A for L": {name: experiment.run(name, cautious) for name in algorithms},
    }
    fast = experiment.run("fast", THEORY)
    figure_1(theory["async"]).savefig(options.output / "figure-1.png", dpi=90)
    figure_2(panels, fast).savefig(options.output / "figure-2.png", dpi=90)
    rows = [
        (
            title,
            *("diverges" if run.diverged else f"{run.score:.3g} at {run.step:.2g}/L" for run in runs.values()),
            lead(runs),
        )
        for title, runs in panels.items()
    ]
    table(
        f"D_h after {options.seconds:g} s, from {fast.bregman[0]:.3g}",
        ("Step", *algorithms, "async's lead over sync"),
        rows,
    )
    print(f"\nfast: {fast.score:.2g} after {fast.time[-1]:.2g} s. The figures and logs are in {options.output}.")


if __name__ == "__main__":
    main()
