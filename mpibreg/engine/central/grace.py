"""Which workers `fast` waits for, and for how long."""

import math

import numpy as np

from mpibreg.engine.central.assignment import Assignment
from mpibreg.engine.central.team import Team

_LEAST_SHARE = 0.45  # of A, below which a pack's surrogate misleads more than it helps
_LEAST_COVER = 0.2  # of every band of columns
_LEAST_LAG = 2.5  # rounds of the pack that must fit into the slowest worker's gradient
_PATIENCE = 200  # times the grace: waiting out a hiccup costs less than regrouping around it


class Grace:
    def __init__(self, grace: float, team: Team, leg: Assignment) -> None:
        self.grace, self.team, self.members = grace, team, np.array(list(leg.rows))
        self.shares = leg.shares
        used = leg.bands.sum(axis=0) > 0
        self.cover = leg.bands[:, used] / leg.bands[:, used].sum(axis=0)
        self.allowance = math.inf
        """Seconds after which a round goes on without its late workers."""

    def slow_workers(self) -> set[int]:
        """Those that are usually later than the typical worker by more than the grace."""
        if math.isinf(self.grace) or self.members.size == 1:
            return set()
        latency = self.team.link.latency
        usual = np.array(self.team.usual(self.members.tolist())) + latency
        order = np.argsort(usual)
        typical = usual[order[np.searchsorted(np.cumsum(self.shares[order]), _LEAST_SHARE)]]
        pack = usual <= (1 + self.grace) * typical + latency
        if usual.max() < _LEAST_LAG * usual[pack].max() or self.cover[pack].sum(axis=0).min() < _LEAST_COVER:
            pack[:] = True
        took = float(usual[pack].max())
        self.allowance = took + _PATIENCE * self.grace * max(took, 50 * latency)
        return set(self.members[~pack].tolist())

    def can_go_on(self, quick: frozenset[int]) -> bool:
        return bool(self.shares[np.isin(self.members, list(quick))].sum() >= _LEAST_SHARE)
