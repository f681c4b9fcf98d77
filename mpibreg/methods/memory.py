"""The last few moves and changes of gradient, and the BFGS direction that they give."""

from collections.abc import Callable

import numpy as np

from mpibreg.arrays import Vector
from mpibreg.methods.base import State

SIZE = 6
_COLUMNS = 8192  # at a time, so that a scaled copy of the moves stays in the cache


class Memory:
    """A ring of pairs (s, y), with their inner products sᵢ·yⱼ for i no newer than j."""

    def __init__(self, columns: int, state: State) -> None:
        self.moves, self.changes = np.zeros((2, SIZE, columns))
        self.products, self.count = np.zeros((SIZE, SIZE)), 0
        if "moves" in state:
            self.moves[:], self.changes[:], self.products[:] = state["moves"], state["changes"], state["products"]
            self.count = int(state["pairs"][0])

    def state(self) -> State:
        arrays = {"moves": self.moves, "changes": self.changes, "products": self.products}
        return {name: array.copy() for name, array in arrays.items()} | {"pairs": np.array([self.count])}

    def add(self, move: Vector, change: Vector) -> None:
        slot, self.count = self.count % SIZE, self.count + 1
        self.moves[slot], self.changes[slot] = move, change
        self.products[:, slot] = self.moves @ change

    def newest(self) -> tuple[Vector, Vector]:
        slot = (self.count - 1) % SIZE
        return self.moves[slot], self.changes[slot]

    def apply(self, gradient: Vector, extra: Vector, initial: Callable[[Vector], Vector]) -> Vector:
        """The inverse of (the remembered Hessian + the diagonal `extra`), times the gradient.

        This is the two-loop recursion for the pairs (s, y + extra·s), with each loop as a triangular solve.
        """
        used = min(self.count, SIZE)
        if not used:
            return initial(gradient)
        moves, changes, products = self.moves[:used], self.changes[:used], self.products[:used, :used].copy()
        for start in range(0, extra.size, _COLUMNS):
            part = moves[:, start : start + _COLUMNS]
            products += (part * extra[start : start + _COLUMNS]) @ part.T
        age = (np.arange(used) - self.count) % used
        products[age[:, None] > age] = 0
        sizes = np.sqrt(products.diagonal())
        inverse = np.linalg.inv(products / sizes / sizes[:, None]) / sizes / sizes[:, None]

        first = inverse @ (moves @ gradient)
        direction = initial(gradient - first @ changes - extra * (first @ moves))
        second = (sizes**2 * first - changes @ direction - moves @ (extra * direction)) @ inverse
        direction += second @ moves
        return direction
