"""The run's books: its clock, its counts and its best point, and their way into the log."""

import math
from typing import Any

import numpy as np

from mpibreg.arrays import Vector
from mpibreg.engine.central.monitor import Monitor
from mpibreg.engine.outcome import Result
from mpibreg.engine.transport.links import Link
from mpibreg.methods.base import Central
from mpibreg.model.objective import Sample
from mpibreg.model.totals import Totals
from mpibreg.runlog.writer import Snapshot, Writer
from mpibreg.settings import Settings


class Recorder:
    def __init__(self, settings: Settings, link: Link, writer: Writer) -> None:
        self.settings, self.link, self.writer = settings, link, writer
        self.k: int = writer.previous.get("iterations", 0)
        self.epoch: int = writer.previous.get("epochs", 0)
        self.origin = math.nan
        """The link's time at the run's second zero. NaN until the workers hold their rows."""
        self.monitor: Monitor
        self.central: Central | None = None
        self.facts: dict[str, Any] = {}
        """Attributes of the log that may change from leg to leg."""

    def start_clock(self, columns: int) -> None:
        self.origin = self.link.now() - self.writer.seconds
        self.writer.schedule(cost=2e-7 * columns)  # a guess, until a batch has been timed

    def seconds(self) -> float:
        return self.link.now() - self.origin

    def event(self, kind: str, worker: int = 0) -> None:
        self.writer.rows["events"].append((self.k, self.seconds(), kind, worker))

    def observe(self, loss: Sample, totals: Totals) -> str | None:
        x, value, bound = self.settings.objective.assess(loss, totals)
        status = self.monitor.observe(x, value, bound)
        self.writer.rows["progress"].append((self.k, self.seconds(), value, self.monitor.bound))
        return status

    def result(self, status: str) -> Result:
        monitor, proven = self.monitor, not math.isnan(self.monitor.bound)
        bound, gap = (monitor.bound, monitor.gap) if proven else (None, None)
        return Result(monitor.x, monitor.best, bound, gap, status, self.k, self.seconds())

    def commit(self, status: str) -> None:
        assert self.central
        monitor, seconds = self.monitor, self.seconds()
        attributes = self.facts | {
            "status": status,
            "iterations": self.k,
            "epochs": self.epoch,
            "seconds": seconds,
            "objective": monitor.best,
            "lower_bound": monitor.bound,
            "gap": math.nan if math.isnan(monitor.bound) else monitor.gap,
            "log_seconds": self.writer.spent,
            "busy_seconds": self.link.busy + self.writer.previous.get("busy_seconds", 0.0),
        }
        state = self.central.state() | monitor.state() if self.writer.file else {}
        if state and not np.isfinite(state["x"]).all():
            state["x"] = monitor.x
        self.writer.commit(Snapshot(attributes, monitor.x, (self.k, seconds, self.central.x), state))

    def blew_up(self, start: Vector) -> bool:
        """Whether the iterates, rather than a worker, are to blame for a number that is not finite."""
        assert self.central
        return self.monitor.may_diverge or not np.abs(self.central.x).max() < 1e30 * (1 + np.abs(start).max())
