"""Share out the rows in proportion to the workers' measured speeds."""

import numpy as np

from mpibreg.engine.central.assignment import Assignment
from mpibreg.engine.central.team import Team

WORTH_SAYING = 1.5
_WORTH_DOING = 1.2
_LASTING = 5  # epochs in a row


def imbalance(team: Team, leg: Assignment) -> tuple[float, dict[int, float]]:
    """How many times shorter the slowest gradient could be, and each member's rows a second."""
    usual, rows = np.array(team.usual(leg.rows)), np.array(list(leg.rows.values()))
    if not usual.all():
        return 1.0, {}
    speeds, latency = rows / usual, team.link.latency
    # Rows are whole, so somebody may end up with half a row too many.
    even = rows.sum() / speeds.sum() + 0.5 / speeds.min()
    return float((usual.max() + latency) / (even + latency)), dict(zip(leg.rows, speeds.tolist()))


class Balancer:
    """The first gradients of a run are its speed probe. Later, an imbalance has to last."""

    def __init__(self) -> None:
        self.probing, self.streak, self.lost = True, 0, 0.0

    def advise(self, team: Team, leg: Assignment, reload_seconds: float) -> dict[int, float] | None:
        """Call at the end of each epoch. Return new weights when it is time to use them."""
        gain, speeds = imbalance(team, leg)
        probing, self.probing = self.probing, False
        if gain < _WORTH_DOING:
            self.streak, self.lost = 0, 0.0
            return None
        self.streak += 1
        self.lost += max(team.usual(leg.rows)) * (1 - 1 / gain)
        # Reading the rows again must not cost more than the imbalance has, or surely will.
        at_once = probing and gain > WORTH_SAYING and 20 * self.lost > reload_seconds
        if not at_once and (self.streak < _LASTING or self.lost < reload_seconds):
            return None
        self.streak, self.lost = 0, 0.0
        return speeds
