"""The central machine's whole run: from leg to leg, and to a log that is closed whatever happens."""

import contextlib
import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from mpibreg.arrays import Vector
from mpibreg.engine.central import assignment, resume
from mpibreg.engine.central.advice import advice
from mpibreg.engine.central.balance import Balancer
from mpibreg.engine.central.monitor import Monitor
from mpibreg.engine.central.probe import evaluate_now
from mpibreg.engine.central.recorder import Recorder
from mpibreg.engine.central.serving import NEW_LEG, Serving
from mpibreg.engine.central.team import Interrupted, NotFinite, Stalled, Team, spell_ranks
from mpibreg.engine.outcome import Ending, Observer, Result
from mpibreg.errors import InputError, RunError
from mpibreg.inputs.partition import Partition, Shares
from mpibreg.methods.base import State
from mpibreg.runlog.provenance import provenance
from mpibreg.runlog.writer import Writer
from mpibreg.settings import Settings


@dataclass(frozen=True)
class Layout:
    """What the central machine knows of the problem before the workers read it."""

    partition: Partition
    columns: int
    shares: Shares
    shared: bool  # any worker can read any row
    threads: tuple[int, ...]  # of each worker
    start: Vector | None = None
    attributes: dict[str, Any] = field(default_factory=dict)


class CentralMachine:
    def __init__(self, team: Team, settings: Settings, layout: Layout, writer: Writer, observer: Observer) -> None:
        self.team, self.settings, self.layout, self.writer, self.observer = (
            team,
            settings,
            layout,
            writer,
            observer,
        )
        self.recorder = Recorder(settings, team.link, writer)
        self.weights = dict(zip(team.ranks, layout.shares))
        self.balancer = Balancer() if settings.cluster.balance and len(team.ranks) > 1 else None
        self.dropped: set[int] = set()
        self.legs: int = writer.previous.get("legs", 0)
        self.load_seconds = 0.0
        self.checksum: str | None = None
        self.leg: assignment.Assignment

    def run(self) -> Ending:
        try:
            state = self._open()
        except (Interrupted, KeyboardInterrupt):
            nothing = Result(np.zeros(self.layout.columns), math.nan, None, None, "interrupted", self.recorder.k, 0.0)
            return Ending(nothing, remarks=("Interrupted while reading the problem. The log is as it was.",))
        if self.writer.previous and (result := resume.finished(self.writer, self.settings)):
            return Ending(result, remarks=(f"{self.settings.logging.log} has finished already: nothing to do.",))
        self._begin_leg(self.layout.shares, state)
        self.writer.store(self.recorder.k, self.writer.seconds, state["x"])
        try:
            status = self._serve()
        except (Interrupted, KeyboardInterrupt):
            status = "interrupted"
        except Exception as error:
            if not (isinstance(error, NotFinite) and self.recorder.blew_up(state["x"])):
                self._record_failure(error)
                raise
            status = "diverged"
        result = self.recorder.result(status)
        remarks = advice(self.team, self.leg, self.recorder, self.layout.shared)
        self.recorder.commit(status)
        return Ending(result, self.writer.delays.table(), remarks)

    def _open(self) -> State:
        """Have the workers read the problem, and find the state to start from."""
        layout, writer, recorder, objective = self.layout, self.writer, self.recorder, self.settings.objective
        start = None if layout.start is None else objective.geometry.admit(layout.start)
        began = self.team.link.now()
        rows, checksum = assignment.load(self.team, layout.shares, checksum=writer.file is not None)
        self.load_seconds = self.team.link.now() - began
        self.checksum = checksum if writer.file else None
        recorder.start_clock(layout.columns)
        self.leg = assignment.survey(self.team, rows, self.settings)
        facts = {"rows": layout.partition.rows, "columns": layout.columns, "checksum": checksum}
        facts["matrix_sum"] = float(self.leg.totals.column_sums.sum())
        if self.leg.unexplained:
            self.observer.note(
                f"{self.leg.unexplained:,} rows of A are empty but have counts, which no x can explain. "
                "F leaves them out."
            )
        if start is None:
            start = objective.geometry.admit(np.full(layout.columns, float(objective.loss.start(self.leg.totals))))
        recorder.monitor = Monitor(self.settings, start)
        recorder.facts = {"dropped": 0, "error": ""}
        if writer.file:
            writer.constants = facts | provenance(self.settings, len(self.team.ranks)) | layout.attributes
        if not writer.previous:
            writer.constants["partition/owner"] = layout.partition.owners(layout.shares)
            writer.constants["strip"] = layout.partition.strip
            return {"x": start}
        resume.check_problem(writer, facts)
        if not writer.previous["dropped"]:  # its F was that of a smaller problem
            recorder.monitor.restore(writer.checkpoint)
        recorder.event("resume")
        return writer.checkpoint

    def _begin_leg(self, shares: Shares, state: State) -> None:
        leg, recorder = self.leg, self.recorder
        recorder.central = leg.central(self.settings, state)
        for worker, share, threads in zip(self.team.ranks, shares, self.layout.threads):
            self.writer.rows["legs"].append((self.legs, recorder.k, worker, share, leg.rows.get(worker, 0), threads))
        self.legs += 1
        recorder.facts |= {"gamma": leg.gamma, "smoothness": leg.smoothness, "legs": self.legs}

    def _serve(self) -> str:
        status = None
        while True:
            try:
                if status == NEW_LEG:
                    self._next_leg()
                status = Serving(self.team, self.recorder, self.leg, self.observer, self._wants_new_leg).run()
            except Stalled as stall:
                self._give_up_on(stall.workers)
                status = NEW_LEG
            if status != NEW_LEG:
                break
        # `fast` has evaluated its best point already. The others evaluate only now and then.
        if status == "limit" and not (self.settings.method.algorithm == "fast" and self.recorder.monitor.count):
            assert self.recorder.central
            if loss := evaluate_now(self.team, self.recorder.central.x, self.leg.rows):
                status = self.recorder.observe(loss, self.leg.totals) or status
        return status

    def _wants_new_leg(self) -> bool:
        team = self.team
        if woken := team.away and team.away.difference(team.busy, self.dropped):
            team.away -= woken
            for worker in sorted(woken):
                team.timeouts[worker] *= 2  # it may just be slow
                self.recorder.event("rejoin", worker)
            self.observer.note(f"{spell_ranks(woken).capitalize()} woke, and takes rows again.")
            return True
        if self.balancer and not self.dropped and (speeds := self.balancer.advise(team, self.leg, self.load_seconds)):
            # A worker with no rows has no measured speed, and is given the lowest.
            self.weights = {worker: speeds.get(worker, min(speeds.values())) for worker in team.ranks}
            self.recorder.event("balance")
            return True
        return False

    def _give_up_on(self, workers: list[int]) -> None:
        team, cluster = self.team, self.settings.cluster
        team.away.update(workers)
        who = f"{spell_ranks(workers).capitalize()} gave no answer for {team.timeouts[workers[0]]:g} s"
        if team.away.issuperset(self.leg.rows if cluster.drop_stalled else team.ranks):
            raise RunError(f"{who}, and no other worker is left.")
        if not (self.layout.shared or cluster.drop_stalled):
            raise RunError(f"{who}, and no other rank can read those rows. drop_stalled=True goes on without them.")
        for worker in workers:
            self.recorder.event("drop" if cluster.drop_stalled else "takeover", worker)
        if cluster.drop_stalled:
            self.dropped.update(workers)
        self.observer.note(
            f"{who}: " + ("its rows are dropped." if cluster.drop_stalled else "the others take its rows.")
        )

    def _next_leg(self) -> None:
        team, recorder = self.team, self.recorder
        assert recorder.central
        state, allowance = recorder.central.state(), 10 * self.load_seconds
        team.gather()
        shares = tuple(0.0 if worker in team.away - self.dropped else w for worker, w in self.weights.items())
        if self.dropped:
            rows = {worker: count for worker, count in self.leg.rows.items() if worker not in self.dropped}
            recorder.monitor = Monitor(self.settings, state["x"])
            recorder.facts["dropped"] = self.layout.partition.rows - sum(rows.values())
        else:
            try:
                rows, checksum = assignment.load(team, shares, self.checksum is not None, allowance)
            except InputError as error:
                way_out = "Restore the files and --resume; with --drop-stalled a stalled worker's rows are left out."
                raise RunError(f"The rows cannot be read again: {error} {way_out}") from error
            if self.checksum not in (None, checksum):
                raise RunError("The rows cannot be read again: the problem's files have changed since the run began.")
        self.leg = assignment.survey(team, rows, self.settings, allowance)
        self._begin_leg(shares, state)

    def _record_failure(self, error: Exception) -> None:
        self.recorder.facts["error"] = str(error)
        with contextlib.suppress(RunError, InputError):
            self.recorder.commit("failed")
