"""A worker that solves whole pieces of a stack, each on its own cores."""

import gc
import math
from collections.abc import Callable
from typing import Any

from mpibreg.arrays import Vector
from mpibreg.engine.transport import messages as m
from mpibreg.engine.worker.worker import Position, emulated_time, error_reply, shortened
from mpibreg.settings import Settings

Solve = Callable[[int, dict[str, Any]], tuple[dict[str, Any], Vector]]

# A finished solve holds its vectors in reference cycles. Collecting them takes as long as solving a tenth of this.
_UNCOLLECTED = 100_000  # unknowns


class PieceWorker:
    def __init__(self, position: Position, settings: Settings, solve: Solve) -> None:
        self.position, self.settings, self.solve = position, settings, solve
        self.order, self.reply = (m.Message(position.columns, position.workers) for _ in range(2))
        self.passes, self.uncollected = 0.0, 0

    def handle(self) -> Vector:
        _, number, seconds, smooth, epsilon = self.order.head.tolist()
        changes: dict[str, Any] = {"threads": self.position.threads, "max_time": seconds}
        if not math.isnan(smooth):  # a tile goes by its frame's first
            changes |= {"smooth": smooth, "penalty": self.settings.model.penalty}
            changes |= {} if math.isnan(epsilon) else {"epsilon": epsilon}
        try:
            facts, x = self.solve(int(number), changes)
        except Exception as error:
            self.passes = 0.0
            return error_reply(self.reply, error, reading=True)
        self.uncollected += x.size
        if self.uncollected > _UNCOLLECTED:
            gc.collect()
            self.uncollected = 0
        self.passes, self.reply.after_text[0, : x.size] = facts["passes"], x
        text = self.reply.write_facts(m.ANSWER, facts | {"notes": shortened(facts["notes"])})
        return self.reply.all[: text.size + x.size]

    def duration(self, took: float) -> float:
        """On an emulated cluster, a gradient on a whole piece takes --pace."""
        return emulated_time(self.settings, self.position, took, self.passes)
