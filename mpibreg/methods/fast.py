"""The accelerated method, central side. A worker only evaluates its loss and gradient.

All workers evaluate each *anchor*, which gives F and its gradient exactly. While slow workers are
still on an anchor, the quick ones, the *pack*, go on in rounds on a surrogate of F, and the next
anchor starts from where they got to. Only an anchor that lowers F becomes the *base*.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from mpibreg.arrays import Vector
from mpibreg.methods.base import State
from mpibreg.methods.descent import Descent
from mpibreg.methods.surrogate import Surrogate
from mpibreg.model.objective import Objective, Sample
from mpibreg.model.totals import Totals


@dataclass
class _Tally:
    """The loss at one point, summed over the workers that have answered."""

    x: Vector
    waiting: set[int]
    value: float = 0.0
    gradient: Vector = field(init=False)

    def __post_init__(self) -> None:
        self.gradient = np.zeros_like(self.x)

    def add(self, worker: int, gradient: Vector, value: float) -> None:
        self.waiting.remove(worker)
        self.value += value
        self.gradient += gradient


@dataclass
class _Anchor:
    round: _Tally  # the pack's part
    rest: _Tally  # the others' part
    pack: frozenset[int]
    promised: float | None  # the surrogate's value there
    loss: Sample | None = None  # the sum of both parts, once all have answered


class FastCentral:
    def __init__(self, objective: Objective, totals: Totals, shares: Mapping[int, float], state: State) -> None:
        self.objective, self.shares = objective, shares
        self.descent = Descent(totals, objective.roughness, state)
        self.everyone = self.pack = frozenset(shares)
        self.slow: set[int] = set()
        """Workers to leave out of the pack from the next anchor on. The driver keeps it up to date."""
        self.evaluated: Sample | None = None
        """The loss at the anchor that the last arrival completed, if it completed one."""
        self.base: Sample | None = None
        self.surrogate: Surrogate | None = None
        self.absent: set[int] = set()  # still busy with a round that went on without them
        self.setbacks, self.pause, self.next_pause = 0, 0, 2
        self.rounds = 1  # of the pack, since the last anchor went out
        self.settling = 0  # rounds still to go before the next one does
        self.x = state["x"]
        self.round = _Tally(self.x, set(self.pack))
        self.anchor: _Anchor | None = _Anchor(self.round, _Tally(self.x, set()), self.pack, None)

    def state(self) -> State:
        return {"x": self.base.x if self.base else self.x, **self.descent.state()}

    def receive(self, worker: int, vector: Vector, value: float) -> Sequence[int]:
        self.evaluated, anchor = None, self.anchor
        in_round = worker in self.round.waiting
        if in_round:
            self.round.add(worker, vector, value)
        elif anchor and worker in anchor.rest.waiting:
            anchor.rest.add(worker, vector, value)
        else:
            self.absent.remove(worker)
        if anchor and not (anchor.loss or anchor.round.waiting or anchor.rest.waiting):
            near, far = anchor.round, anchor.rest
            self.evaluated = anchor.loss = Sample(near.x, near.value + far.value, near.gradient + far.gradient)
        if not in_round or self.round.waiting:
            return ()
        self._finish_round()
        return self._next_round()

    def overdue(self) -> Collection[int]:
        """The workers that the round waits for, if the others could go on without them."""
        return self.round.waiting if self.base and self.pack - self.round.waiting else ()

    def go_on(self) -> Sequence[int]:
        """Close the round without the overdue workers, and name those that now get `x`."""
        late, self.round.waiting = self.round.waiting, set()
        self._regroup(self.pack - late)
        if self.anchor and self.anchor.round is self.round:
            self.anchor.rest.waiting |= late
            self.anchor.pack, self.anchor.promised = self.pack, None
        else:
            self.absent |= late
        return self._next_round()

    def _regroup(self, pack: frozenset[int]) -> None:
        if pack != self.pack:
            self.pack, self.surrogate = pack, None
            self.descent.restore_length()

    def _part(self, tally: _Tally) -> Sample:
        share = sum(self.shares[worker] for worker in sorted(self.pack))
        return self.objective.penalise(Sample(tally.x, tally.value / share, tally.gradient / share))

    def _finish_round(self) -> None:
        if self.base is None or self.pack == self.everyone:
            return
        part, model = self._part(self.round), self.surrogate
        if model is None:
            if part.x is self.base.x:
                missing = sum(self.shares[worker] for worker in sorted(self.everyone - self.pack))
                self.surrogate = Surrogate(self.base, part, missing, self.descent.stiffness())
            return
        trial = model.at(part)
        if self.anchor and self.anchor.round is self.round:
            self.anchor.promised = trial.value
        if trial.value < -1e-9 * self.descent.data:  # F is never negative
            model.forget()
        elif self.descent.judge(model.at(model.here), trial, model.damping):
            model.here = part

    def _finish_anchor(self, anchor: _Anchor, whole: Sample) -> None:
        if self.base is None or anchor.pack == self.everyone:
            if self.base is None or self.descent.judge(self.base, whole):
                self.base = whole
                self.pause = max(0, self.pause - 1)
            return
        better = whole.value < self.base.value
        self.descent.remember(whole.x - self.base.x, whole.gradient - self.base.gradient)
        self.descent.restore_length()
        if self.surrogate and anchor.pack == self.pack:
            promised = whole.value if anchor.promised is None else anchor.promised
            self.surrogate.update(whole, self._part(anchor.round), promised, self.descent.stiffness())
        elif better:
            self.surrogate = None
        self.base, self.setbacks = (whole, 0) if better else (self.base, self.setbacks + 1)
        if self.setbacks == 2:
            # The safeguard: line-search steps on F itself, with all workers, for twice as long each time.
            self.setbacks, self.pause, self.next_pause = 0, self.next_pause, 2 * self.next_pause

    def _next_round(self) -> Sequence[int]:
        if self.anchor and self.anchor.loss:
            self._finish_anchor(self.anchor, self.objective.penalise(self.anchor.loss))
            # The slow workers' news is worth a round or two before they get their next point.
            self.anchor, self.settling = None, min(2, self.rounds // 4)
        assert self.base is not None
        all_idle = not (self.anchor or self.absent or (self.settling and self.surrogate))
        self.settling = max(0, self.settling - 1)
        self.rounds = 1 if all_idle else self.rounds + 1
        if all_idle:
            self._regroup(self.everyone if self.pause else self.everyone - self.slow)
        if self.surrogate:
            self.x = self.descent.propose(self.surrogate.at(self.surrogate.here), self.surrogate.damping)
        else:
            # A new pack first evaluates the base, which its surrogate is built around.
            self.x = self.descent.propose(self.base) if all_idle else self.base.x
        self.round = _Tally(self.x, set(self.pack))
        if all_idle:
            self.anchor = _Anchor(self.round, _Tally(self.x, set(self.everyone - self.pack)), self.pack, None)
        return sorted(self.everyone if all_idle else self.pack)
