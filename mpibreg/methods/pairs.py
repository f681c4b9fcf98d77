"""The quasi-Newton memory: the last few moves, and the changes of gradient that they brought."""

import numpy as np

from mpibreg.arrays import Vector
from mpibreg.methods.base import State
from mpibreg.methods.sweep import sweep
from mpibreg.methods.vectors import add_dots, each
from mpibreg.model.columns import ALL, Columns
from mpibreg.model.objective import Sample
from mpibreg.threads import Threads

# More pairs save a few percent of the gradients, which is worth it only while they cost little beside one.
_TINY_PROBLEM, _MOST_PAIRS = 64, 20
_FEW_UNKNOWNS, _MANY_PAIRS = 50_000, 10
_COSTLY_GRADIENT, _SOME_PAIRS = 32, 6  # entries of A in a column
_FEWEST_PAIRS = 3


def pair_count(columns: int, entries: int) -> int:
    if columns <= _FEW_UNKNOWNS:
        return _MOST_PAIRS if columns <= _TINY_PROBLEM else _MANY_PAIRS if entries else _SOME_PAIRS
    return _SOME_PAIRS if entries >= _COSTLY_GRADIENT * columns else _FEWEST_PAIRS


class Pairs:
    """A ring of pairs (s, y). Compiled loops are limited by memory, so they keep them in single precision.

    To stay in its range, a move is stored in units of `units[0]` and a change in units of `units[1]`.
    """

    def __init__(
        self,
        shape: tuple[int, int],
        units: tuple[float, float],
        threads: Threads | None,
        state: State,
        columns: Columns = ALL,
    ):
        self.columns = columns
        self.threads, self.units, self.ratio = threads, units, units[1] / units[0]
        self.all_moves, self.all_changes = np.zeros((2, *shape), np.float32 if threads else np.float64)
        self.products, self.ordered = np.zeros((2, shape[0], shape[0]))
        """sᵢ·yⱼ, in units of a move squared; and 1 where i is no newer than j, which is where that is known."""
        self.forget()
        if "moves" in state:
            self._restore(state)

    def __len__(self) -> int:
        return len(self.moves)

    def forget(self) -> None:
        self.count, self.newest, self.moves, self.changes = 0, -1, self.all_moves[:0], self.all_changes[:0]

    def add(self, old: Sample, new: Sample, damping: Vector) -> None:
        """`damping` times the move is taken off the change. A pair with no positive curvature discredits all."""
        slot = self.newest = self.count % len(self.all_moves)
        self.count += 1
        self.moves, self.changes = self.all_moves[: self.count], self.all_changes[: self.count]
        arrays = (old.x, new.x, old.gradient, new.gradient, damping, self.moves, self.changes[slot])
        products = sweep(
            store, self.threads, old.x.size, len(self), *arrays, slot, 1 / self.units[0], 1 / self.units[1]
        )
        products = self.columns.sum(products)
        self.products[: len(self), slot], self.ordered[slot], self.ordered[:, slot] = self.ratio * products, 0, 1
        if not 0 < products[slot] < np.inf:
            self.forget()

    def state(self) -> State:
        arrays = {"moves": self.all_moves, "changes": self.all_changes}
        return arrays | {"units": np.array(self.units), "pairs": np.array([self.count])}

    def _restore(self, state: State) -> None:
        moves, changes, count, zero = (
            state["moves"],
            state["changes"],
            int(state["pairs"][0]),
            np.zeros(state["x"].size),
        )
        units = state.get("units", np.ones(2))
        for slot in np.arange(max(0, count - len(moves)), count) % len(moves):
            new = Sample(moves[slot].astype(float) * units[0], 0.0, changes[slot].astype(float) * units[1])
            self.add(Sample(zero, 0.0, zero), new, zero[:0])


def store(i: int, j: int, totals: Vector, arguments: tuple) -> None:
    old_x, x, old_gradient, gradient, damping, moves, newest, slot, per_move, per_change = arguments
    old_x, x, old_g, g, move, change = (
        old_x[i:j],
        x[i:j],
        old_gradient[i:j],
        gradient[i:j],
        moves[slot][i:j],
        newest[i:j],
    )
    for k in each(j - i):
        move[k], change[k] = (x[k] - old_x[k]) * per_move, (g[k] - old_g[k]) * per_change
    if damping.size:
        damping = damping[i:j]
        for k in each(j - i):
            change[k] -= damping[k] * (x[k] - old_x[k]) * per_change
    add_dots(totals, moves, i, change)
