"""What travels between the central machine and a worker: one array of doubles each way.

A message is a head of three numbers and up to two vectors. Text, for errors and the last word,
comes after the second vector.
"""

import numpy as np

from mpibreg.arrays import Vector

HEAD = 3
KIND, GAMMA, MEMBERS = range(HEAD)  # the head of an order
WANTS_CHECKSUM = 1  # of a LOAD order
SECONDS, VALUE = 1, 2  # and of a reply, after its kind

# Orders, and the vectors that they carry.
LOAD = 0  # the shares
SURVEY = 1
STEP = 2  # x
STEP_AND_EVALUATE = 3  # x, and the point to evaluate
EVALUATE = 4  # the point
STOP = 5  # the solution, and text

# Replies.
ANSWER, NOT_FINITE, BAD_INPUT, FAILURE, SIGNAL, GOODBYE = range(6)

_TEXT = 512  # doubles


class Message:
    def __init__(self, columns: int, workers: int) -> None:
        self.all = np.zeros(HEAD + 2 * columns + max(_TEXT, workers))
        self.head, self.body = self.all[:HEAD], self.all[HEAD:]
        self.first, self.second = self.body[:columns], self.body[columns : 2 * columns]
        self.tail = self.body[2 * columns :]
        self.with_one, self.with_two = self.all[: HEAD + columns], self.all[: HEAD + 2 * columns]

    def write_text(self, kind: int, text: str) -> Vector:
        self.head[KIND] = kind
        room = self.tail.view(np.uint8)
        room[:] = np.frombuffer(text.encode(errors="replace")[: room.size].ljust(room.size, b"\0"), np.uint8)
        return self.all

    def read_text(self) -> str:
        return self.tail.tobytes().rstrip(b"\0").decode(errors="replace")
