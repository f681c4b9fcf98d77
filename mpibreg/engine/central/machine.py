"""The central machine's whole run: from one assignment of rows to the next, and to a log that is always closed."""

import contextlib
import math
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from mpibreg.arrays import Vector
from mpibreg.engine.central import resume
from mpibreg.engine.central.advice import advice
from mpibreg.engine.central.assignment import Assignment, load, survey
from mpibreg.engine.central.balance import Balancer, slow_links
from mpibreg.engine.central.grace import Grace
from mpibreg.engine.central.monitor import Monitor
from mpibreg.engine.central.recorder import SCORE, Recorder
from mpibreg.engine.central.serving import REASSIGN, Serving
from mpibreg.engine.central.team import Interrupted, NotFinite, Stalled, Team, spell_ranks
from mpibreg.engine.outcome import Ending, Observer
from mpibreg.errors import InputError, RunError
from mpibreg.inputs.partition import Partition, Shares
from mpibreg.methods.algorithms import ALGORITHMS
from mpibreg.methods.base import State
from mpibreg.methods.tuning import FEWEST_ROWS, Path, Stage
from mpibreg.model.roughness import RelativeDifference
from mpibreg.runlog.provenance import provenance
from mpibreg.runlog.writer import Writer
from mpibreg.settings import Settings

COPIES = "copies"
"""The event that a leg's workers may copy each other's rows."""

_READING_ALLOWANCE = 10  # times the first reading, is added to the stall timeout for a later one


@dataclass(frozen=True)
class Layout:
    """What the central machine knows of the problem before the workers read it."""

    partition: Partition
    columns: int
    entries: int  # of a stored matrix
    shares: Shares
    shared: bool  # any worker can read any row
    threads: tuple[int, ...]  # of each worker
    own_threads: int = 1
    start: Vector | None = None
    attributes: dict[str, Any] = field(default_factory=dict)


class CentralMachine:
    def __init__(self, team: Team, settings: Settings, layout: Layout, writer: Writer, observer: Observer) -> None:
        self.team, self.settings, self.layout, self.writer, self.observer = team, settings, layout, writer, observer
        self.recorder, self.algorithm = Recorder(settings, team.link, writer), ALGORITHMS[settings.method.algorithm]
        self.weights = dict(zip(team.ranks, layout.shares))
        wanted = self.algorithm.balances if settings.cluster.balance is None else settings.cluster.balance
        # A method that goes on without late workers loses little by timing them twice.
        self.balancer = Balancer(1 + self._tolerant) if wanted and layout.shared and len(team.ranks) > 1 else None
        self.threads = self.algorithm.threads(layout.columns, layout.entries, layout.own_threads)
        self.dropped: set[int] = set()
        self.slow_links: dict[int, float] = {}
        self.shares = layout.shares
        self.legs: int = writer.previous.get("legs", 0)
        self.assignment: Assignment
        self.path: Path | None = None
        """While β is being chosen."""
        roughness = settings.objective.roughness
        self.smooth: float = (
            writer.previous["smooth"] if settings.tuned and writer.previous else roughness.weight if roughness else 0.0
        )

    @property
    def _tolerant(self) -> bool:
        return self.algorithm.searches and math.isfinite(self.settings.method.grace)

    def run(self) -> Ending:
        try:
            state = self._open()
        except (Interrupted, KeyboardInterrupt):
            return Ending.before_the_start()
        if self.writer.previous and (result := resume.finished(self.writer, self.settings, self.recorder.monitor)):
            return Ending(result, remarks=(f"{self.settings.logging.log} has finished already: nothing to do.",))
        start = state["x"]
        self._begin(self.layout.shares, state)
        self.recorder.store(start, self.writer.seconds)
        self.writer.checkpoint = state = {}  # the method has what it needs
        try:
            status = self._serve()
        except (Interrupted, KeyboardInterrupt):
            status = "interrupted"
        except Exception as error:
            if not (isinstance(error, NotFinite) and self.recorder.blew_up(start)):
                self._record_failure(error)
                raise
            status = "diverged"
        result, could_balance = self.recorder.result(status), self.layout.shared and not self.balancer
        links = self.slow_links | slow_links(self.team, self.assignment)
        remarks = advice(self.team, self.assignment, self.recorder, could_balance, links)
        self.recorder.commit(status)
        return Ending(result, self.writer.delays.table(), remarks, self.recorder.facts.get("epsilon"))

    def _open(self) -> State:
        """Have the workers read the problem, and find the state to start from."""
        layout, writer, recorder, objective = self.layout, self.writer, self.recorder, self.settings.objective
        start = None if layout.start is None else objective.geometry.admit(objective.confine(layout.start))
        loaded = load(self.team, layout.shares, bool(writer.file), meanwhile=self._prepare)
        for note in loaded.notes:
            self.observer.warn(note)
        recorder.start_clock(layout.columns)
        self.assignment = survey(self.team, loaded, self.settings, False)
        totals = self.assignment.totals
        facts = {"rows": layout.partition.rows, "columns": layout.columns, "checksum": loaded.checksum}
        facts["matrix_sum"] = float(totals.column_sums.sum())
        if count := self.assignment.unexplained:
            self.observer.note(
                f"{count:,} rows of A are empty but have counts, which no x can explain. F leaves them out."
            )
        if start is None:
            start = np.full(layout.columns, float(objective.loss.start(totals)))
            start = objective.geometry.admit(objective.confine(start))
        recorder.monitor = Monitor(self.settings, objective.confine(start), totals)
        recorder.facts = {"dropped": 0, "error": "", "masked": layout.partition.rows - sum(loaded.rows.values())}
        if self.settings.tuned and not writer.previous.get("tuned"):
            self._open_path()
        if writer.file:
            writer.constants |= facts | layout.attributes
        if not writer.previous:
            writer.constants |= {
                "partition/owner": layout.partition.owners(layout.shares),
                "strip": layout.partition.strip,
            }
            writer.constants |= (
                {}
                if objective.support is None
                else {"support": self.settings.shown(objective.support * 1.0).astype(np.uint8)}
            )
            return {"x": start}
        resume.check_problem(writer, facts)
        if not writer.previous["dropped"]:  # its F was that of a smaller problem
            best, canvas = writer.checkpoint["solution"], self.settings.canvas
            recorder.monitor.restore(
                writer.checkpoint,
                canvas.join(best, writer.checkpoint["margin"]) if canvas and canvas.has_margin else best,
            )
        recorder.event("resume")
        return writer.checkpoint

    def _open_path(self) -> None:
        loaded = self.assignment.loaded
        if sum(loaded.rows.values()) < FEWEST_ROWS:
            raise InputError(
                f"--smooth auto holds out a tenth of the measurements, so it needs at least {FEWEST_ROWS}."
            )
        self.recorder.passes += self.assignment.work / sum(loaded.rows.values())
        self.assignment = survey(self.team, loaded, self.settings, True)
        points = {smooth: loss for _, smooth, loss in self.writer.earlier.get("path", ())}
        self.path = Path(self.settings.objective, self.assignment.totals, points)
        self.smooth = self.path.next() or self.smooth

    def _follow_path(self) -> None:
        """Score the point that is solved, and go on to the next β, or to all the rows with the best one."""
        path, recorder, stage = self.path, self.recorder, self.recorder.stage
        assert path and stage and stage.best
        state = recorder.method.state()
        path.points[self.smooth], work = self.team.score(stage.best.x, self.assignment.rows)
        recorder.count_work(work)
        self.writer.rows["path"].append((recorder.k, self.smooth, path.points[self.smooth]))
        if smooth := path.next():
            self.smooth, self.assignment = smooth, replace(self.assignment, work=0.0)
        else:
            self.assignment = survey(self.team, self.assignment.loaded, self.settings, False)
            self.smooth, self.path = path.choice(), None
        self._begin(self.shares, state)

    def _prepare(self) -> None:
        """What the central machine can do while the workers read."""
        self.algorithm.prepare(self.settings.objective, self.threads)
        if self.writer.file:
            self.writer.constants = provenance(self.settings, len(self.team.ranks))

    def _begin(self, shares: Shares, state: State) -> None:
        assignment, recorder = self.assignment, self.recorder
        movable = bool(self.balancer and self._tolerant and assignment.loaded.room and not self.dropped)
        setting = assignment.setting(self.settings.objective, self.smooth, movable, self.threads)
        recorder.follow(self.algorithm.central(setting, state), setting)
        recorder.count_work(assignment.work)
        recorder.stage, self.shares = Stage() if self.path else None, shares
        for worker, share, threads in zip(self.team.ranks, shares, self.layout.threads):
            self.writer.rows["legs"].append(
                (self.legs, recorder.k, worker, share, assignment.rows.get(worker, 0), threads)
            )
        if movable:
            recorder.event(COPIES, self.legs)
        self.legs += 1
        roughness = setting.objective.roughness
        recorder.facts |= {"tuned": not self.path} if self.settings.tuned else {}
        recorder.facts |= {"gamma": assignment.gamma, "smoothness": assignment.smoothness, "legs": self.legs}
        recorder.facts["smooth"] = self.smooth
        recorder.facts |= {"epsilon": roughness.epsilon} if isinstance(roughness, RelativeDifference) else {}

    def _serve(self) -> str:
        status = None
        while status in (None, REASSIGN, SCORE):
            try:
                if status == REASSIGN:
                    self._reassign()
                elif status == SCORE:
                    self._follow_path()
                lenient = self._tolerant and len(self.assignment.rows) > 1
                grace = (
                    Grace(self.settings.method.grace, self.team, self.assignment, self.recorder.setting.movable)
                    if lenient
                    else None
                )
                status = Serving(self.team, self.recorder, grace, self.observer, self._wants_change).run()
            except Stalled as stall:
                self._give_up_on(stall.workers)
                status = REASSIGN
        assert status
        # A method that searches has evaluated its best point already. The others evaluate only now and then.
        if status == "limit" and not self.path and not (self.algorithm.searches and self.recorder.monitor.count):
            status = self._evaluate_last_point() or status
        return status

    def _evaluate_last_point(self) -> str | None:
        objective = self.recorder.setting.objective
        loss = self.team.evaluate_now(objective.confine(self.recorder.method.x).copy(), self.assignment.rows)
        self.recorder.passes += bool(loss)
        return self.recorder.observe(objective.penalise(loss)) if loss else None

    def _wants_change(self) -> bool:
        team = self.team
        if woken := team.away and team.away.difference(team.busy, self.dropped):
            team.away -= woken
            for worker in sorted(woken):
                team.timeouts[worker] *= 2  # it may just be slow
                self.recorder.event("rejoin", worker)
            self.observer.note(f"{spell_ranks(woken).capitalize()} woke, and takes rows again.")
            return True
        if self.balancer and not self.dropped and (shares := self.balancer.advise(team, self.assignment)):
            self.slow_links |= slow_links(team, self.assignment)
            # A worker with no rows has no measured speed. It gets the lowest, unless its link is why it has none.
            lowest = min(share for share in shares.values() if share)
            self.weights = {rank: shares.get(rank, lowest * (rank not in self.slow_links)) for rank in team.ranks}
            self.recorder.event("balance")
            return True
        return False

    def _give_up_on(self, workers: list[int]) -> None:
        team, cluster = self.team, self.settings.cluster
        team.away.update(workers)
        who = f"{spell_ranks(workers).capitalize()} gave no answer for {team.timeouts[workers[0]]:g} s"
        if team.away.issuperset(self.assignment.rows if cluster.drop_stalled else team.ranks):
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

    def _reassign(self) -> None:
        team, recorder, before = self.team, self.recorder, self.assignment.loaded
        state, allowance = recorder.method.state(), _READING_ALLOWANCE * before.seconds
        team.gather()
        absent = team.away - self.dropped
        idle = not any(weight for worker, weight in self.weights.items() if worker not in absent)
        shares = tuple(0.0 if worker in absent else 1.0 if idle else weight for worker, weight in self.weights.items())
        if self.dropped:
            loaded = replace(before, rows={w: count for w, count in before.rows.items() if w not in self.dropped})
            recorder.facts["dropped"] = (
                self.layout.partition.rows - recorder.facts["masked"] - sum(loaded.rows.values())
            )
        else:
            try:
                loaded = load(team, shares, bool(self.writer.file), allowance)
            except InputError as error:
                way_out = "Restore the files and --resume; with --drop-stalled a stalled worker's rows are left out."
                raise RunError(f"The rows cannot be read again: {error} {way_out}") from error
            if loaded.checksum != before.checksum:
                raise RunError("The rows cannot be read again: the problem's files have changed since the run began.")
        self.assignment = survey(team, loaded, self.settings, bool(self.path), allowance)
        if self.dropped:
            recorder.monitor = Monitor(self.settings, state["x"], self.assignment.totals)
        self._begin(shares, state)

    def _record_failure(self, error: Exception) -> None:
        self.recorder.facts["error"] = str(error)
        with contextlib.suppress(RunError, InputError):
            self.recorder.commit("failed")
