"""The central machine's loop: serve each worker as it arrives, for one leg of the run."""

import math
import time
from collections.abc import Callable, Sequence
from dataclasses import replace

from mpibreg.engine.central.assignment import Assignment
from mpibreg.engine.central.grace import Grace
from mpibreg.engine.central.probe import EPOCHS_APART, Probe
from mpibreg.engine.central.recorder import Recorder
from mpibreg.engine.central.team import Team
from mpibreg.engine.outcome import Observer
from mpibreg.engine.transport import messages as m
from mpibreg.methods.fast import FastCentral
from mpibreg.model.objective import Sample

_CHORES_EVERY = 0.02  # seconds of real time
NEW_LEG = "new leg"


class Serving:
    """`wants_new_leg` is asked at the end of each epoch, before the replies go out."""

    def __init__(
        self, team: Team, recorder: Recorder, leg: Assignment, observer: Observer, wants_new_leg: Callable[[], bool]
    ):
        assert recorder.central
        self.team, self.recorder, self.leg, self.observer = team, recorder, leg, observer
        self.link, self.central, self.wants_new_leg = team.link, recorder.central, wants_new_leg
        self.limits, self.writer = recorder.settings.limits, recorder.writer
        self.trace = self.writer.rows["trace"]
        self.sent_at = dict.fromkeys(leg.rows, recorder.k)
        self.epoch_start, self.unheard = recorder.k, set(leg.rows)
        self.fast = self.central if isinstance(self.central, FastCentral) else None
        self.grace = Grace(recorder.settings.method.grace, team, leg) if self.fast else None
        self.probe = None if self.fast else Probe(self.central.x, leg.rows)
        self.next_probe = math.inf
        self.end = self.deadline = recorder.origin + self.limits.max_time
        self.status: str | None = None

    def run(self) -> str:
        """Return the run's final status, or NEW_LEG."""
        self._reply(list(self.leg.rows))
        next_chores = 0.0
        while not self.status:
            for worker in self.team.wait(self.deadline):
                if self.status:
                    del self.team.busy[worker]
                else:
                    self._arrive(worker)
            if not self.status and self.link.now() >= self.deadline:
                self._time_is_up()
            if not self.status and time.monotonic() >= next_chores:
                self._chores()
                next_chores = time.monotonic() + _CHORES_EVERY
        return self.status

    def _arrive(self, worker: int) -> None:
        recorder, team, probe, reply = self.recorder, self.team, self.probe, self.link.replies[worker]
        _, seconds, value = reply.head.tolist()
        k = recorder.k = recorder.k + 1
        del team.busy[worker]
        probed = probe is not None and worker in probe.asked
        team.times[worker].append(seconds / 2 if probed else seconds)

        sent_at, new_epoch = self.sent_at[worker], False
        if sent_at >= self.epoch_start:
            self.unheard.discard(worker)
            if new_epoch := not self.unheard:
                recorder.epoch, self.epoch_start, self.unheard = recorder.epoch + 1, k, set(self.sent_at)
        now = self.link.now() - recorder.origin
        self.trace.append((worker, now, k - sent_at, recorder.epoch, seconds))

        if self.fast and team.idle():
            self._plan(self.fast)
        recipients = self.central.receive(worker, reply.first, value)
        if self.fast and self.fast.evaluated:
            self._observe(self.fast.evaluated)
        elif probe and probed and (loss := probe.add(worker, value, reply.second)):
            self.probe, self.next_probe = None, recorder.epoch + EPOCHS_APART
            self._observe(loss)
        if k >= self.limits.max_iterations:
            self.status = self.status or "limit"
        if new_epoch and not self.status:
            if self.wants_new_leg():
                self.status = NEW_LEG
            elif recorder.epoch >= self.next_probe:
                self.probe, self.next_probe = Probe(self.central.x, self.leg.rows), math.inf
        if recipients and not self.status:
            self._reply(recipients)
        if k >= self.writer.next_iterate and (recipients or self.writer.options.log_every):
            self.writer.store(k, now, self.central.x)

    def _reply(self, recipients: Sequence[int]) -> None:
        x, probe = self.central.x, self.probe
        for worker in recipients:
            order = self.link.orders[worker]
            order.first[:], self.sent_at[worker] = x, self.recorder.k
            if probe and worker in probe.unasked:
                probe.unasked.remove(worker)
                probe.asked.add(worker)
                order.second[:] = probe.x
                self.team.send(worker, m.STEP_AND_EVALUATE, order.with_two)
            else:
                self.team.send(worker, m.EVALUATE if self.fast else m.STEP, order.with_one)
        if self.grace:
            self.deadline = min(self.end, self.link.now() + self.grace.allowance)

    def _plan(self, fast: FastCentral) -> None:
        assert self.grace
        slow = self.grace.slow_workers()
        for worker in sorted(slow ^ fast.slow):
            self.recorder.event("slow" if worker in slow else "quick", worker)
        fast.slow = slow

    def _observe(self, loss: Sample) -> None:
        self.status = self.recorder.observe(loss, self.leg.totals)
        if self.observer.evaluated:
            state = self.recorder.result("running")
            if self.observer.evaluated(replace(state, x=state.x.copy())):  # the caller may write to x
                self.status = self.status or "limit"

    def _time_is_up(self) -> None:
        self.deadline = self.end
        if self.link.now() >= self.end:
            self.status = "limit"
        elif self.fast and self.grace and (late := self.fast.overdue()):
            if self.grace.can_go_on(self.fast.pack.difference(late)):
                self.recorder.event("go on", min(late))
                self._reply(self.fast.go_on())
            else:
                self.deadline = min(self.end, self.link.now() + self.grace.allowance)

    def _chores(self) -> None:
        if self.writer.due():
            self.recorder.commit("running")
        if self.observer.tick:
            self.observer.tick(self.recorder.result("running"), self.team.silent())
        if self.recorder.settings.cluster.stall_timeout < math.inf:
            self.team.check_stalls()
