"""A bare mpi4py exchange of 100 doubles with every other rank. Prints the arrivals a second."""

import time

import numpy as np
from mpi4py import MPI

if __name__ == "__main__":
    comm = MPI.COMM_WORLD
    buffers = np.zeros((comm.size, 100))
    if comm.rank:
        while not buffers[0, 0]:
            comm.Send(buffers[1], 0)
            comm.Recv(buffers[0], 0)
    else:
        receives = [comm.Irecv(buffers[rank], rank) for rank in range(1, comm.size)]
        count, began = 0, time.perf_counter()
        while (elapsed := time.perf_counter() - began) < 2:
            rank = MPI.Request.Waitany(receives) + 1
            receives[rank - 1] = comm.Irecv(buffers[rank], rank)
            comm.Send(buffers[0], rank)
            count += 1
        buffers[0, 0] = 1
        while (index := MPI.Request.Waitany(receives)) != MPI.UNDEFINED:
            comm.Send(buffers[0], index + 1)
        print(count / elapsed)
