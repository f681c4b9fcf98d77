"""The central machine's loop: serve each worker as it arrives, for as long as all keep their rows."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from mpibreg.engine.central.grace import Grace
from mpibreg.engine.central.pool import WorkerPool
from mpibreg.engine.central.recorder import SCORE, Recorder
from mpibreg.engine.outcome import Observer
from mpibreg.methods.base import LATE, Order

_CHORES_EVERY = 0.02  # seconds of real time
REASSIGN = "reassign"


class Serving:
    """`wants_change` is asked after each epoch and each evaluation, before the replies go out."""

    def __init__(
        self,
        pool: WorkerPool,
        recorder: Recorder,
        grace: Grace | None,
        observer: Observer,
        wants_change: Callable[[], bool],
    ):
        self.pool, self.recorder, self.grace, self.observer = pool, recorder, grace, observer
        self.link, self.method, self.wants_change = pool.link, recorder.method, wants_change
        self.centrals = recorder.centrals
        self.has_callback = self.centrals.decide(lambda: bool(observer.evaluated))
        self.limits, self.writer = recorder.settings.options, recorder.writer
        self.trace = self.writer.rows["trace"]
        self.sent_at = dict.fromkeys(recorder.setup.rows, recorder.k)
        self.epoch_start, self.unheard = recorder.k, set(self.sent_at)
        self.end = recorder.origin + self.limits.max_time
        self.watching = False
        """Whether to look for late workers at the deadline. Once is enough until something happens."""
        self.status: str | None = None

    def run(self) -> str:
        """Return the run's final status, REASSIGN or SCORE."""
        self._send(self.method.start())
        next_chores = 0.0
        while not self.status:
            for worker in self.pool.wait(self._deadline()):
                if self.status:
                    del self.pool.busy[worker]
                else:
                    self._arrive(worker)
            if not self.status and self.link.now() >= self._deadline():
                self._time_is_up()
            if not self.status and self.centrals.now() >= next_chores:
                self._chores()
                next_chores = self.centrals.now() + _CHORES_EVERY
        return self.status

    def _deadline(self) -> float:
        return min(self.end, self.grace.deadline(self.method.copying)) if self.grace and self.watching else self.end

    def _arrive(self, worker: int) -> None:
        recorder, pool, method, reply = self.recorder, self.pool, self.method, self.link.replies[worker]
        _, seconds, _, rows, size = reply.head.tolist()
        k = recorder.k = recorder.k + 1
        recorder.count_work(rows)
        now = self.link.now()
        round_trip = now - pool.busy.pop(worker)
        self.watching = bool(self.grace)
        if rows:  # an empty subset says nothing of the worker's speed
            if self.grace:
                self.grace.arrived(worker, round_trip, size)
            pool.speeds.add(worker, round_trip, seconds, size)

        sent_at, new_epoch = self.sent_at[worker], False
        if sent_at >= self.epoch_start:
            self.unheard.discard(worker)
            if new_epoch := not self.unheard:
                recorder.epoch, self.epoch_start, self.unheard = recorder.epoch + 1, k, set(self.sent_at)
        self.trace.append((worker, now - recorder.origin, k - sent_at, recorder.epoch, seconds))

        orders = method.receive(worker, reply.as_reply())
        if method.evaluated:
            self._observe()
        if k >= self.limits.max_iterations and self.status in (None, SCORE):
            self.status = "limit"
        if (new_epoch or method.evaluated) and not self.status and self.wants_change():
            self.status = REASSIGN
        method.evaluated = None  # so that its vectors are free while the workers compute
        if not self.status:
            self._send(orders)
            for news, about in self.grace.news() if self.grace else ():
                self._tell(news, about)
        if k >= self.writer.next_iterate and (orders or self.writer.options.log_every):
            recorder.store(method.x)

    def _send(self, orders: Sequence[Order]) -> None:
        for order in orders:
            self.sent_at[order.worker] = self.recorder.k
            self.pool.order(order)
        if self.grace:
            self.grace.sent(orders)

    def _tell(self, news: str, worker: int) -> None:
        self.recorder.event(news, worker)
        self._send(self.method.hear(news, worker))

    def _observe(self) -> None:
        assert self.method.evaluated
        if self.grace:
            self.grace.evaluated()
        self.status = self.recorder.observe(self.method.evaluated)
        if self.observer.numbers:
            self.observer.numbers(self.recorder.result("running", with_x=False))
        if self.has_callback:
            state, callback = self.recorder.result("running"), self.observer.evaluated or bool

            def call(wholes: Sequence[Any]) -> bool:
                return bool(callback(replace(state, x=np.array(wholes[0]))))  # a copy, since the caller may write to it

            if self.centrals.with_whole([state.x], call):
                self.status = "limit" if self.status in (None, SCORE) else self.status

    def _time_is_up(self) -> None:
        if self.link.now() >= self.end:
            self.status = "limit"
            return
        assert self.grace
        late = sorted(self.pool.busy.keys() & set(self.method.awaited()))
        late = late if late and self.grace.allows(self.method.copying) else []
        self.watching = bool(late)
        if late:
            self.grace.went_on(self.method.copying, late)
        for worker in late:
            self._tell(LATE, worker)

    def _chores(self) -> None:
        if self.centrals.decide(self.writer.due):
            self.recorder.commit("running")
        if self.observer.tick:
            self.observer.tick(self.recorder.result("running", with_x=False), self.pool.silent())
        self.pool.check_stalls()
