"""mpibreg against its peers on this machine: same cores, same start, same targets."""

import json
from statistics import median

import numpy as np
from threadpoolctl import threadpool_limits

import mpibreg
from mpibreg.problems.problem import Problem

from bench.common import CORES, TARGETS, Curve, python, solve, spread, table
from bench.peers import solvers as peers

PROBLEMS = {
    "paper": ("generate", "paper"),
    "dense": ("generate", "paper", "--size", 2000, "--rows", 20_000),
    "tomography": ("generate", "tomography", "--size", 160, "--rows", 55_000),
}
_EM_PATIENCE = 40  # times mpibreg's time to 1e-4: MLEM would need hours for the last target


class Race:
    def __init__(self, path, repeats):
        self.path, self.log, self.repeats = path, path.with_suffix(".log.h5"), repeats
        options = Problem(str(path)).defaults()
        self.loss, self.l1 = options.get("loss", "poisson"), options.get("l1", 0.0)
        A, b, *_ = Problem(str(path)).open(None, None).load(1, (1.0,), 1)
        self.size = f"{A.shape[0]:,} × {A.shape[1]:,}, {A.size:,} entries, {self.loss}, λ = {self.l1:g}"
        self.products, self.fused = peers.Products(A, b, self.loss), peers.FusedProducts(A, b, self.loss)
        self.blas = CORES if isinstance(A, np.ndarray) and A.size > 500_000 else 1
        # The minimum comes from a long run, and the peers' own arithmetic gives its value.
        best = mpibreg.solve(A, b, loss=self.loss, l1=self.l1, tol=3e-8, max_time=300)
        self.minimum, self.proven = self.products(best.x)[0] + self.l1 * best.x.sum(), best.gap

    def peer(self, solver, limit, target=TARGETS[-1], fused=False):
        with threadpool_limits(1 if fused else self.blas):
            products = self.fused if fused else self.products
            return peers.Track(products, self.l1, self.minimum * (1 + target), limit).follow(solver)

    def quickest(self, candidates, limit, fused=False):
        """The setting that reaches 1e-4 first, or else gets lowest."""
        scores = {}
        for name, solver in candidates.items() if len(candidates) > 1 else ():
            curve = self.peer(solver, limit, 1e-4, fused)
            scores[name] = curve.time_to(self.minimum, 1e-4), np.nanmin(curve.values)
            limit = min(limit, scores[name][0])
        return min(scores, key=scores.get, default=next(iter(candidates)))

    def allreduce(self, limit):
        words = (self.path, self.loss, self.l1, self.minimum * (1 + TARGETS[-1]), limit)
        return Curve(*np.array(json.loads(python(CORES, "-m", "bench.peers.allreduce", *words))).T)

    def entrants(self):
        """For each: how to run it once, and its time limit."""
        first = solve(1, self.log, self.path)
        pace = first.time_to(self.minimum, 1e-4)
        patient = max(3.0, _EM_PATIENCE * pace)
        entrants = {
            "mpibreg, one process": (lambda: solve(1, self.log, self.path), None),
            f"mpibreg, {CORES + 1} ranks": (lambda: solve(CORES + 1, self.log, self.path), None),
        }
        settings = peers.settings(self.loss)
        for peer, fused, patience in (("L-BFGS-B", False, 20), ("L-BFGS-B", True, 20), ("accbpg", False, 8)):
            limit = max(1.0, patience * pace)
            name = self.quickest(settings[peer], max(1.0, limit / 2), fused)
            label = f"{peer}{' on mpibreg’s gradient' * fused} ({name})"
            entrants[label] = (lambda s=settings[peer][name], f=fused, t=limit: self.peer(s, t, fused=f), limit)
        em = "MLEM" if self.loss == "poisson" else "SMART (MLEM for KL)"
        entrants[em] = (lambda: self.peer(peers.mlem, patient), patient)
        entrants[f"the same by Allreduce, {CORES} ranks"] = (lambda: self.allreduce(patient), patient)
        return entrants

    def run(self, name):
        entrants = self.entrants()
        curves = {label: [] for label in entrants}
        for _ in range(self.repeats):
            for label, (once, _) in entrants.items():
                # One run shows that a solver is out of time for the target that ratios are taken at.
                if not (curves[label] and np.isinf(curves[label][0].time_to(self.minimum, 1e-4))):
                    curves[label].append(once())
        ours = median(curve.time_to(self.minimum, 1e-4) for curve in next(iter(curves.values())))
        rows = []
        for label, (_, limit) in entrants.items():
            times = [[curve.time_to(self.minimum, target) for curve in curves[label]] for target in TARGETS]
            ratio = (
                f"over {limit / ours:.0f}" if limit and np.isinf(median(times[1])) else f"{median(times[1]) / ours:.3g}"
            )
            rows.append((label, *(spread(samples, limit) for samples in times), ratio))
        table(
            f"{name}: {self.size}. Seconds to each relative error.",
            ("Solver", "1e-2", "1e-4", "1e-6", "ratio at 1e-4"),
            rows,
        )

        defaults = next(iter(curves.values()))
        lengths = [curve.seconds / curve.time_to(self.minimum, 1e-4) for curve in defaults]
        launches = [spread([curve.launch for curve in runs]) for runs in list(curves.values())[:2]]
        lowest = min(np.nanmin(curve.values) for runs in curves.values() for curve in runs)
        print(f"\nA default run lasts {spread(lengths)} times its time to 1e-4.")
        print(f"Launch, imports, reading and exit: {launches[0]} s in one process, {launches[1]} s on ranks.")
        print(f"min F = {self.minimum:.10g}, proven to {self.proven:.0e}; the lowest F in the race was {lowest:.10g}.")


def problem_files(options, folder):
    problems = {name: PROBLEMS[name] for name in options.problems}
    if options.matrix:
        files = ("--matrix", options.matrix, "--data", options.data, "--loss", options.loss, "--l1", options.l1)
        problems["given"] = ("convert", *files)
    for name, command in problems.items():
        python(1, "-m", "mpibreg", *command, "-o", folder / f"{name}.h5", "--overwrite")
    return {name: folder / f"{name}.h5" for name in problems}


def run(options, folder):
    for name, path in problem_files(options, folder).items():
        Race(path, options.repeats).run(name)
