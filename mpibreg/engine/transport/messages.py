"""What travels between the central machine and a worker: one array of doubles each way.

A message is a head of five numbers, and then either up to two vectors, or a text that up to two vectors may follow.
"""

import json
from typing import Any

import numpy as np

from mpibreg.arrays import Vector

HEAD = 5
KIND = 0  # the other numbers of an order are its details
# Of a reply. ROWS is all its work on A, as rows of a gradient. SIZE is what was asked, in gradients of its own.
SECONDS, VALUE, ROWS, SIZE = 1, 2, 3, 4

# The engine's own orders. A method's tasks have higher numbers.
LOAD = 0  # whether to take a checksum; the shares
SURVEY = 1  # whether to hold out a tenth of the rows
STOP = 2  # text, and the solution
SCORE = 3  # a point, at which the loss of the held-out rows is wanted
SOLVE = 4  # a piece of a stack: its number, the time left, and β and ε if they are set. Or a slab, as text
PUT, GET = 5, 6  # a plane of a volume: its number, and for PUT its size

# Replies.
ANSWER, NOT_FINITE, BAD_INPUT, FAILURE, SIGNAL, GOODBYE = range(6)

_TEXT = 512  # doubles


class Message:
    def __init__(self, columns: int, workers: int) -> None:
        self.all = np.zeros(HEAD + 2 * columns + max(_TEXT, workers))
        self.head, self.body = self.all[:HEAD], self.all[HEAD:]
        self.first, self.second = self.body[:columns], self.body[columns : 2 * columns]
        self.with_one, self.with_two = self.all[: HEAD + columns], self.all[: HEAD + 2 * columns]
        self.after_text = self.body[_TEXT : _TEXT + 2 * columns].reshape(2, columns)

    def write_text(self, kind: int, text: str, *vectors: Vector) -> Vector:
        """Return the part to send."""
        self.head[KIND] = kind
        room = self.body[:_TEXT].view(np.uint8)
        room[:] = np.frombuffer(text.encode(errors="replace")[: room.size].ljust(room.size, b"\0"), np.uint8)
        for place, vector in zip(self.after_text, vectors):
            place[:] = vector
        return self.all[: HEAD + _TEXT + len(vectors) * self.first.size]

    def read_text(self) -> str:
        return self.body[:_TEXT].tobytes().rstrip(b"\0").decode(errors="replace")

    def write_facts(self, kind: int, facts: dict[str, Any], *vectors: Vector) -> Vector:
        return self.write_text(kind, json.dumps(facts, ensure_ascii=False), *vectors)

    def read_facts(self) -> dict[str, Any]:
        return json.loads(self.read_text())
