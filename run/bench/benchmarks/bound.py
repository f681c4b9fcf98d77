"""How many passes the certificate needs, against those that reach the accuracy that it proves."""

import mpibreg
from mpibreg.problems import examples
from mpibreg.problems.problem import Problem

from bench.common import table


def _row(name, A, b, log, **options):
    mpibreg.solve(A, b, log=log, overwrite=True, **options)
    with mpibreg.open_run(log) as run:
        passes, values, status = run.progress["passes"][:], run.progress["objective"][:], run.status
    minimum = mpibreg.solve(A, b, tol=1e-6, **options).objective
    reached = passes[(values <= minimum * (1 + 1e-4)).argmax()]
    return name, options.get("smooth", 0), f"{reached:.0f}", f"{passes[-1]:.0f}", f"{passes[-1] / reached:.1f}", status


def run(options, folder):
    scan = examples.tomography()
    problems = [("tomography", scan.A, scan.b, 0.01, (0, 1, 10))]
    if options.matrix:
        A, b, *_ = Problem(matrix=options.matrix, data=options.data).open(None, None).load(1, (1.0,), 1)
        problems.append(("given, as a square image", A, b, options.l1, (0, 10, 300)))
    rows = (
        _row(name, A, b, folder / "bound.h5", l1=l1, smooth=beta, shape=(round(A.shape[1] ** 0.5),) * 2)
        for name, A, b, l1, betas in problems
        for beta in betas
    )
    table("Passes at the default --tol of 1e-4", ("Problem", "β", "to reach it", "to the end", "ratio", "status"), rows)
