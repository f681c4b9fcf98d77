"""What the summary should point out about a finished run."""

from mpibreg.engine.central.assignment import Assignment
from mpibreg.engine.central.balance import WORTH_SAYING, imbalance
from mpibreg.engine.central.recorder import Recorder
from mpibreg.engine.central.team import Team

_BOTTLENECK = 0.6  # of the central machine's time


def advice(team: Team, leg: Assignment, recorder: Recorder, rows_can_move: bool) -> tuple[str, ...]:
    remarks = []
    gain = imbalance(team, leg)[0]
    if gain > WORTH_SAYING and rows_can_move and not recorder.settings.cluster.balance:
        remarks.append(f"--balance would make the slowest worker's gradient about {gain:.1f} times shorter.")
    elapsed = recorder.seconds() - recorder.writer.previous.get("seconds", 0.0)
    busy = team.link.busy / elapsed if elapsed > 1 else 0.0
    if busy > _BOTTLENECK and len(team.ranks) > 1:
        remarks.append(
            f"Rank 0 was busy {busy:.0%} of the time: it is the bottleneck. Use fewer workers with more threads."
        )
    if dropped := recorder.facts["dropped"]:
        remarks.append(f"The answer leaves out the {dropped:,} rows of stalled workers.")
    return tuple(remarks)
