"""The quasi-Newton memory: the last few moves, and the changes of gradient that they brought."""

import numpy as np

from mpibreg.arrays import Array, Vector
from mpibreg.methods.base import State
from mpibreg.methods.vectors import add_dots, put, sweep
from mpibreg.model.objective import Sample
from mpibreg.threads import Threads

# Pairs, by the most unknowns. More pairs save a few percent of the gradients, which is worth it while they cost little.
_SIZES = ((64, 20), (50_000, 10), (np.inf, 6))


class Pairs:
    """A ring of pairs (s, y). Compiled loops are limited by memory, so they keep them in single precision.

    To stay in its range, a move is stored in units of `units[0]` and a change in units of `units[1]`.
    """

    def __init__(self, columns: int, units: tuple[float, float], threads: Threads | None, state: State) -> None:
        size = next(size for most, size in _SIZES if columns <= most)
        self.threads, self.units = threads, units
        self.moves, self.changes = np.zeros((2, size, columns), np.float32 if threads else np.float64)
        self.products = np.zeros((size, size))
        """sᵢ·yⱼ as stored, for i no newer than j."""
        self.slots: list[int] = []
        """Oldest first."""
        self.used = 0
        if "moves" in state:
            self._restore(state)

    def __len__(self) -> int:
        return len(self.slots)

    def forget(self) -> None:
        self.slots, self.used = [], 0

    def add(self, old: Sample, new: Sample, damping: Vector) -> bool:
        """Keep the pair if it shows positive curvature, once `damping` times the move is taken off."""
        free = sorted(set(range(len(self.moves))) - set(self.slots))
        slot = free[0] if free else self.slots.pop(0)
        self.used = max(self.used, slot + 1)
        arrays = (old.x, new.x, old.gradient, new.gradient, damping, self.moves[: self.used], self.changes[slot])
        products = sweep(_store, self.threads, old.x.size, *arrays, slot, 1 / self.units[0], 1 / self.units[1])
        if not 0 < products[slot] < np.inf:
            self.moves[slot] = self.changes[slot] = 0
            return False
        self.products[: self.used, slot] = products
        self.slots.append(slot)
        return True

    def state(self) -> State:
        arrays = {"moves": self.moves, "changes": self.changes, "units": np.array(self.units)}
        return arrays | {"slots": np.array(self.slots + [-1] * (len(self.moves) - len(self)))}

    def _restore(self, state: State) -> None:
        moves, changes, zero = state["moves"], state["changes"], np.zeros(self.moves.shape[1])
        if "slots" in state:
            slots, units = [slot for slot in state["slots"].tolist() if slot >= 0], state["units"]
        else:  # a checkpoint of version 0.1 counts its pairs
            count = int(state["pairs"][0])
            slots, units = [i % len(moves) for i in range(max(0, count - len(moves)), count)], np.ones(2)
        for slot in slots:
            new = Sample(moves[slot].astype(float) * units[0], 0.0, changes[slot].astype(float) * units[1])
            self.add(Sample(zero, 0.0, zero), new, zero[:0])


def _store(
    start: int,
    stop: int,
    block: int,
    old_x: Vector,
    x: Vector,
    old_gradient: Vector,
    gradient: Vector,
    damping: Vector,
    moves: Array,
    newest: Array,
    slot: int,
    per_move: float,
    per_change: float,
) -> Vector:
    products = np.zeros(len(moves))
    for i in range(start, stop, block):
        j = min(i + block, stop)
        move, change = x[i:j] - old_x[i:j], (gradient[i:j] - old_gradient[i:j]) * per_change
        if damping.size:
            change = change - damping[i:j] * move * per_change
        put(moves[slot], i, move * per_move)
        put(newest, i, change)
        add_dots(products, moves, i, newest[i:j])
    return products
