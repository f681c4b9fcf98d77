"""A worker: turns each order into a reply. It knows nothing of how they travel."""

import math
import traceback
from pathlib import Path
from typing import NamedTuple

import numpy as np

from mpibreg.arrays import Vector
from mpibreg.blocks.block import Block
from mpibreg.blocks.part import Part, make_block
from mpibreg.engine.transport import messages as m
from mpibreg.errors import InputError
from mpibreg.inputs.checksum import MODULUS
from mpibreg.inputs.sources import Source
from mpibreg.methods.base import Setting
from mpibreg.methods.paper import RULES, AsyncWorker
from mpibreg.settings import Settings


class Position(NamedTuple):
    """A worker's place in the job."""

    rank: int
    workers: int
    rows: int  # of the whole problem
    columns: int
    threads: int


class Worker:
    def __init__(self, position: Position, source: Source, settings: Settings) -> None:
        self.position, self.source, self.settings = position, source, settings
        self.order, self.reply = (
            m.Message(position.columns, position.workers),
            m.Message(position.columns, position.workers),
        )
        self.held: tuple[Block, Vector, Vector] | None = None
        self.part: Part | None = None
        self.rule: AsyncWorker | None = None
        self.load = 0.0
        """Rows held, as a multiple of an even share."""
        self.gradients = 0
        """How many the last order took."""

    def handle(self) -> Vector:
        """Carry out `order`, and return the part of `reply` to send."""
        kind = self.order.head[m.KIND]
        self.reply.head[m.KIND], self.gradients = m.ANSWER, 0
        try:
            if kind >= m.STEP:
                return self._compute(kind)
            return self._load() if kind == m.LOAD else self._survey()
        except InputError as error:
            return self.reply.write_text(m.BAD_INPUT, str(error))
        except Exception as error:
            frame = traceback.extract_tb(error.__traceback__)[-1]
            place = f"{Path(frame.filename).name}, line {frame.lineno}"
            return self.reply.write_text(m.FAILURE, f"{type(error).__name__}: {error} ({place})")

    def duration(self, took: float) -> float:
        """How long the last order lasts on the emulated cluster, if it really took `took`."""
        cluster = self.settings.cluster
        if not self.gradients:
            return took
        return max(took, cluster.pace * self.load * self.gradients) * cluster.slow.get(self.position.rank, 1.0)

    def _compute(self, kind: float) -> Vector:
        assert self.part
        order, reply = self.order, self.reply
        self.gradients = 2 if kind == m.STEP_AND_EVALUATE else 1
        value = 0.0
        if kind == m.EVALUATE:
            value, reply.first[:] = self.part.evaluate(order.first)
        else:
            if self.rule is None:
                setting = Setting(self.settings.objective, order.head[m.GAMMA], int(order.head[m.MEMBERS]))
                self.rule = RULES[self.settings.method.algorithm][1](setting, order.first, self.part.gradient)
            reply.first[:] = self.rule.answer(order.first)
            if kind == m.STEP_AND_EVALUATE:
                value, reply.second[:] = self.part.evaluate(order.second)
        reply.head[m.VALUE] = value
        # The dot product is the quick test, but it can overflow when no entry does.
        finite = math.isfinite(reply.first.dot(reply.first)) or np.isfinite(reply.first).all()
        if not (finite and math.isfinite(value)):
            reply.head[m.KIND] = m.NOT_FINITE
        return reply.with_two if kind == m.STEP_AND_EVALUATE else reply.with_one

    def _load(self) -> Vector:
        self.held = self.part = self.rule = None  # so that a worker never holds two blocks
        position, count, digest = self.position, 0, 0
        if rows := self.source.load(
            position.rank, tuple(self.order.body[: position.workers].tolist()), position.threads
        ):
            self.held, count = (make_block(rows.matrix, position.threads), rows.b, rows.background), rows.b.size
            if self.order.head[m.WANTS_CHECKSUM]:
                digest = self.source.checksum(rows) % MODULUS
        self.load = count * position.workers / position.rows
        self.reply.body[:3] = count, *divmod(digest, 1 << 32)
        return self.reply.all[: m.HEAD + 3]

    def _survey(self) -> Vector:
        assert self.held
        objective, (block, b, background) = self.settings.objective, self.held
        self.rule, self.part = None, Part(block, objective.loss, b, background)
        totals, reply = self.part.totals, self.reply
        reply.first[:], reply.second[:] = totals.column_sums, totals.curvature
        smoothness = objective.geometry.smoothness(objective.loss, self.part, b)
        reply.tail[:5] = totals.data, totals.background, totals.constant, smoothness, self.part.unexplained
        return reply.all
