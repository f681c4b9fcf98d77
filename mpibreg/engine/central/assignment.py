"""A leg is a stretch of a run in which each worker keeps the same rows.

A run begins a new one when it balances, loses or regains a worker, or is resumed.
"""

import math
from dataclasses import dataclass

import numpy as np

from mpibreg.arrays import Array
from mpibreg.engine.central.team import Team
from mpibreg.engine.transport import messages as m
from mpibreg.errors import InputError
from mpibreg.inputs.checksum import MODULUS
from mpibreg.inputs.partition import Shares
from mpibreg.methods.base import Central, Setting, State
from mpibreg.methods.fast import FastCentral
from mpibreg.methods.paper import RULES
from mpibreg.model.totals import Totals
from mpibreg.settings import Settings

_BANDS = 32


@dataclass(frozen=True)
class Assignment:
    rows: dict[int, int]  # of each member: a worker that takes part
    totals: Totals
    bands: Array  # for each member, its column sums added up over bands of columns
    smoothness: float  # L
    gamma: float
    unexplained: int

    @property
    def shares(self) -> Array:
        """Each member's part of the sum of A."""
        return self.bands.sum(axis=1) / self.bands.sum()

    def central(self, settings: Settings, state: State) -> Central:
        if settings.method.algorithm == "fast":
            return FastCentral(settings.objective, self.totals, dict(zip(self.rows, self.shares)), state)
        setting = Setting(settings.objective, self.gamma, len(self.rows))
        return RULES[settings.method.algorithm][0](setting, state["x"])


def load(team: Team, shares: Shares, checksum: bool, allowance: float = math.inf) -> tuple[dict[int, int], str]:
    """Have the workers read their rows. Return the counts of those that got some, and the checksum."""
    present = [worker for worker in team.ranks if worker not in team.away]
    for worker in present:
        order = team.link.orders[worker]
        order.head[m.WANTS_CHECKSUM], order.body[: len(shares)] = checksum, shares
        team.send(worker, m.LOAD, order.all[: m.HEAD + len(shares)])
    team.gather(allowance=allowance)
    answers = {worker: [int(number) for number in team.link.replies[worker].body[:3]] for worker in present}
    digest = sum((high << 32) + low for _, high, low in answers.values()) % MODULUS
    return {worker: rows for worker, (rows, _, _) in answers.items() if rows}, f"{digest:016x}"


def survey(team: Team, rows: dict[int, int], settings: Settings, allowance: float = math.inf) -> Assignment:
    """Collect the members' totals, and tell them the step."""
    for worker in rows:
        team.times[worker].clear()
        team.send(worker, m.SURVEY, team.link.orders[worker].head)
    team.gather(allowance=allowance)
    replies = [team.link.replies[worker] for worker in rows]
    parts = [Totals(reply.first, reply.second, *reply.tail[:3].tolist()) for reply in replies]
    n = replies[0].first.size
    totals = sum(parts, Totals(np.zeros(n), np.zeros(n), 0.0, 0.0, 0.0))
    if not totals.curvature.any():
        raise InputError("The matrix has no nonzero entry, so the data say nothing about x.")
    edges = np.unique(np.arange(_BANDS) * n // _BANDS)
    bands = np.array([np.add.reduceat(reply.first, edges) for reply in replies])
    smoothness = float(np.max([reply.tail[3] for reply in replies])) or 1.0
    if not 0 < smoothness < math.inf:
        raise InputError(f"The smoothness constant L came out as {smoothness}. Check the scale of A and b.")
    gamma = settings.method.step / smoothness
    for worker in rows:
        team.link.orders[worker].head[m.GAMMA :] = gamma, len(rows)
    return Assignment(rows, totals, bands, smoothness, gamma, int(sum(reply.tail[4] for reply in replies)))
