"""MLEM as a synchronous Allreduce loop, a rank on each core. Prints its curve as JSON."""

import json
import sys
import time

import numpy as np
from mpi4py import MPI
from threadpoolctl import threadpool_limits

from mpibreg.problems.problem import Problem

from bench.peers.solvers import Products, em_step


def main(path, loss, l1, goal, limit):
    comm = MPI.COMM_WORLD
    A, b, *_ = Problem(path).open(None, None).load(comm.rank + 1, (1.0,) * comm.size, 1)
    products = Products(A, b, loss, cores=1)
    sums = comm.allreduce(products.sums)
    x, total, points = np.full(sums.size, comm.allreduce(b.sum()) / sums.sum()), np.zeros(sums.size + 2), []
    began = time.perf_counter()
    for k in range(10**9):
        checked = k < 200 or k % 10 == 0
        total[0], total[2:] = products(x, value=checked)
        total[1] = time.perf_counter() - began > limit
        comm.Allreduce(MPI.IN_PLACE, total)
        if checked:
            points.append((time.perf_counter() - began, total[0] + l1 * x.sum()))
            if total[1] or points[-1][1] <= goal:
                break
        x = em_step(loss, x, total[2:], sums, l1)
    if comm.rank == 0:
        print(json.dumps(points))


if __name__ == "__main__":
    with threadpool_limits(1):
        main(*sys.argv[1:3], *map(float, sys.argv[3:]))
