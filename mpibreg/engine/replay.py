"""Redo a logged run from its order of arrivals, with the code that ran it."""

import math
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import groupby
from typing import Any

import numpy as np

from mpibreg.engine.central import assignment
from mpibreg.engine.central.team import Team
from mpibreg.engine.job import in_process_workers, numerics
from mpibreg.engine.signals import Alarm
from mpibreg.engine.transport import messages as m
from mpibreg.engine.transport.links import SimulatedLink
from mpibreg.errors import InputError
from mpibreg.inputs.partition import Partition
from mpibreg.inputs.sources import Source
from mpibreg.methods.base import Central, State
from mpibreg.methods.fast import FastCentral
from mpibreg.runlog.reader import Run, pieces, rows_of
from mpibreg.settings import Settings

TOLERANCE = 1e-8


@dataclass
class Verdict:
    compared: int = 0  # iterates
    largest: float = 0.0  # difference, relative to the iterate's largest entry
    first_mismatch: int | None = None


class Replay:
    def __init__(self, run: Run, source: Source, settings: Settings) -> None:
        self.run, self.source, self.settings = run, source, settings
        if (source.partition.rows, source.columns) != (run.attrs["rows"], run.attrs["columns"]):
            raise InputError(f"{run.path} belongs to a problem of another size than the one given.")
        source.partition = Partition(source.partition.rows, run.attrs["strip"])
        self.legs = deque(list(rows) for _, rows in groupby(rows_of(run, "legs"), key=lambda row: row[0]))
        self.events = deque(row for row in rows_of(run, "events") if row[2] in (b"slow", b"quick", b"go on"))
        self.stored = deque(enumerate(run.iterates["k"][:].tolist()))
        self.verdict, self.waiting = Verdict(), set[int]()
        self.central: Central
        self.link: SimulatedLink

    def check(self) -> Verdict:
        with numerics(1):
            self._begin_leg(self.legs.popleft(), {"x": self.run.iterates["x"][0]}, check=True)
            k = 0
            self._after(k)
            for (workers,) in pieces(self.run, "trace", "worker"):
                for worker in workers.tolist():
                    k += 1
                    if worker not in self.waiting:
                        self.verdict.first_mismatch = self.verdict.first_mismatch or k
                        return self.verdict
                    self._arrive(k, worker)
                    self._after(k)
        return self.verdict

    def _begin_leg(self, rows: list[tuple[Any, ...]], state: State, check: bool = False) -> None:
        _, _, workers, shares, counts, threads = zip(*rows)
        self.link = SimulatedLink(in_process_workers(self.source, self.settings, threads), lambda *_: 1.0)
        team = Team(self.link, Alarm(), math.inf)
        checksum = assignment.load(team, shares, check)[1]
        if check and checksum != self.run.attrs["checksum"]:
            raise InputError(f"{self.run.path} belongs to a different problem: the checksums of A and b differ.")
        leg = assignment.survey(team, {worker: count for worker, count in zip(workers, counts) if count}, self.settings)
        self.central, self.waiting = leg.central(self.settings, state), set()
        self._send(list(leg.rows))

    def _send(self, recipients: Sequence[int]) -> None:
        for rank in recipients:
            order = self.link.orders[rank]
            order.head[m.KIND] = m.EVALUATE if isinstance(self.central, FastCentral) else m.STEP
            order.first[:] = self.central.x
            self.waiting.add(rank)

    def _arrive(self, k: int, rank: int) -> None:
        while isinstance(self.central, FastCentral) and self.events and self.events[0][0] == k:
            if self.events[0][2] == b"go on":
                break
            self.central.slow ^= {self.events.popleft()[3]}
        worker = self.link.workers[rank]
        worker.handle()
        self.waiting.remove(rank)
        self._send(self.central.receive(rank, worker.reply.first, float(worker.reply.head[m.VALUE])))

    def _after(self, k: int) -> None:
        """Between two arrivals the point can change again. The stored iterate is any one of those points."""
        points = [self.central.x]
        while isinstance(self.central, FastCentral) and self.events and self.events[0][0] == k:
            self.events.popleft()
            self._send(self.central.go_on())
            points.append(self.central.x)
        while self.legs and self.legs[0][0][1] == k:
            self._begin_leg(self.legs.popleft(), self.central.state())
            points.append(self.central.x)
        if self.stored and self.stored[0][1] == k:
            logged = self.run.iterates["x"][self.stored.popleft()[0]]
            if np.isfinite(logged).all():
                differences = [np.abs(x - logged).max() / (np.abs(logged).max() or 1.0) for x in points]
                difference = float(np.nan_to_num(differences, nan=np.inf, posinf=np.inf).min())
                self.verdict.compared += 1
                self.verdict.largest = max(self.verdict.largest, difference)
                if difference > TOLERANCE:
                    self.verdict.first_mismatch = self.verdict.first_mismatch or k
