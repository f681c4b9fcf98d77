"""`fast` for least squares: subset steps where they pay, then limited-memory BFGS on the entries not held at zero.

Where F is quadratic along a step, the gradients at its ends give the lowest point on it and the gradient there, for
nothing. With no bound and no λ, those are the points of preconditioned conjugate gradients.
"""

from typing import NamedTuple

import numpy as np

from mpibreg.arrays import Array, Vector
from mpibreg.methods.anchored import FAR, AnchoredSteps, typical_sizes, worth_starting
from mpibreg.methods.base import State
from mpibreg.methods.descent import ARMIJO, SHORTER, UNCLIPPED
from mpibreg.methods.dispatch import Phase
from mpibreg.methods.fast import Fast
from mpibreg.methods.pairs import Pairs, pair_count
from mpibreg.methods.scaling import Filtered, Jacobi
from mpibreg.model.objective import Sample

_ROUND_WORTH = 4  # evaluations of the quasi-Newton steps, which gain about as much as a round of subset steps
_LONGEST = 1e3  # times a step; a point further out would magnify the gradients' rounding
_WHOLE = 0.6  # a clipped step is taken whole if its lowest point lies beyond this part, so that zeros stay zeros
_SETBACKS = 8  # trials in a row that are no better than the best, after which the steps start again from that
_NONE = np.zeros(0)


class Trial(NamedTuple):
    x: Vector
    slope: float  # of F from where it was proposed


class FastSquares(Fast):
    pairs: Pairs
    anchored: AnchoredSteps | None = None

    @property
    def x(self) -> Vector:
        return self.anchored.point() if self.anchored else self._x

    @x.setter
    def x(self, x: Vector) -> None:
        self._x = x

    def _phases(self) -> Phase[None]:
        self.curvature = self.setup.totals.curvature
        if worth_starting(self.setup, self.carried):
            yield from self._subset_steps()
        self.best = here = yield from self._first_sample()
        roughness, length, setbacks = self.objective.roughness, 1.0, 0
        while True:
            x, slope = self._propose(here, length)
            new = yield from self._evaluate(x)
            self.best, setbacks = (new, 0) if new.value < self.best.value else (self.best, setbacks + 1)
            if setbacks == _SETBACKS:
                self.pairs.forget()
                here, setbacks = self.best, 0
            elif not np.isfinite(new.value):
                length *= SHORTER[0]
            elif (bend := self._learn(here, new)) > 0 and (roughness is None or roughness.is_quadratic):
                here, length = self._lowest_between(here, new, -slope / bend), 1.0
            elif new.value - here.value <= ARMIJO * slope:
                here, length = new, 1.0
            else:  # the new pair corrects the direction, so one failure need not shorten the step
                length *= SHORTER[1] if setbacks > 1 or bend <= 0 else 1.0

    def _subset_steps(self) -> Phase[None]:
        def report(loss: Sample) -> float:
            self.evaluated = self.objective.penalise(loss)
            return self.evaluated.value

        self.anchored = AnchoredSteps(self.setup, self.dispatcher, self.x, self.carried)
        self.x, self.carried, self.worth = _NONE, {}, _ROUND_WORTH
        self.x = yield from self.anchored.run(report)
        self.anchored, self.worth = None, 1

    def _first_sample(self) -> Phase[Sample]:
        setup, objective = self.setup, self.objective
        self.signed = objective.geometry.box != (0.0, np.inf)
        self.curvature, best = setup.totals.curvature, (yield from self._evaluate(self.x))
        unseen = (self.curvature == 0) & bool(objective.l1 and not objective.roughness)
        if (far := not best.value <= FAR * setup.totals.scale) or self.columns.any(best.x[unseen]):
            other = yield from self._evaluate(np.where(unseen | far, 0.0, best.x))
            best = best if best.value <= other.value else other
        self.scaling = (Jacobi if setup.spectrum is None else Filtered)(setup, self.curvature)
        (level, mean), size = typical_sizes(setup), self.columns.size(best.x)
        shape = (pair_count(size, setup.entries), best.x.size)
        self.pairs, self.carried = Pairs(shape, (level, level * mean), setup.threads, self.carried, self.columns), {}
        return best

    def _learn(self, old: Sample, new: Sample) -> float:
        """Remember the step, and return F's second derivative along it."""
        self.pairs.add(old, new, _NONE)
        return (
            float(self.pairs.products[self.pairs.newest, self.pairs.newest])
            * self.pairs.units[0] ** 2
            * bool(self.pairs)
        )

    def _lowest_between(self, old: Sample, new: Sample, part: float) -> Sample:
        """Its value is not known, and no step on a quadratic asks for it."""
        if part > _WHOLE and (self.objective.l1 or not self.signed):
            return new
        part = min(part, _LONGEST)
        x, gradient = old.x + part * (new.x - old.x), old.gradient + part * (new.gradient - old.gradient)
        return Sample(x, np.inf, gradient, new.curvature)

    def _propose(self, at: Sample, length: float) -> Trial:
        x, gradient, l1 = at.x, at.gradient, self.objective.l1
        self.scaling.update(at)
        if self.signed and not l1:
            move = self._direction(gradient, None)
            move *= -length
            return Trial(x + move, self.columns.dot(gradient, move))
        # Within one orthant λ‖x‖₁ is linear. An entry at zero belongs to the side that is downhill.
        sides = np.where(x, np.sign(x), -np.sign(gradient)) if self.signed else 1.0
        gradient = self.objective.confine(gradient + l1 * sides) if l1 else gradient
        plain = self.scaling.plain_step(gradient)
        free = sides * (x - plain) > 0
        while True:
            direction = np.where(free, self._direction(gradient * free, free), x)
            for shorter in UNCLIPPED:
                if (trial := self._clipped(x, gradient, shorter * length * direction, sides)).slope < 0:
                    return trial
            if not self.pairs:
                return self._clipped(x, gradient, length * plain, sides)
            self.pairs.forget()

    def _direction(self, gradient: Vector, free: Array | None) -> Vector:
        """The two loops of the recursion as triangular solves, with every pair cut down to the free entries."""
        pairs, used = self.pairs, len(self.pairs)
        moves, changes, kind = pairs.moves, pairs.changes, pairs.moves.dtype
        products = pairs.products[:used, :used]
        if free is not None:
            moves = moves * free
            products = pairs.ratio * self.columns.sum((moves @ changes.T).astype(float))
        if not (good := products.diagonal() > 0).any():
            return self.scaling.solve(gradient, free)
        if good[pairs.newest]:
            change = changes[pairs.newest] if free is None else changes[pairs.newest] * free
            self.scaling.fit(moves[pairs.newest], change, pairs.ratio, products[pairs.newest, pairs.newest], free)
        roots = np.sqrt(np.where(good, products.diagonal(), np.inf))
        triangle = products * pairs.ordered[:used, :used] / roots / roots[:, None]
        np.fill_diagonal(triangle, 1.0)
        inverse = np.linalg.inv(triangle) / roots / roots[:, None]
        # In the pairs' units, which single precision can hold.
        residual = (gradient / pairs.units[1]).astype(kind, copy=False)
        first = inverse @ self.columns.sum(moves @ residual) * pairs.ratio
        residual -= first.astype(kind) @ changes
        direction = self.scaling.solve(residual if free is None else residual * free, free, pairs.ratio)
        second = (
            products.diagonal() * first - pairs.ratio * self.columns.sum((changes @ direction).astype(float))
        ) @ inverse
        direction += second.astype(kind) @ moves
        return np.multiply(direction, pairs.units[0], dtype=float)

    def state(self) -> State:
        if self.anchored:
            return self.anchored.state()
        return {"x": self.best.x, **self.pairs.state()} if self.best else self.carried | {"x": self.x}

    def _clipped(self, x: Vector, gradient: Vector, step: Vector, sides: Array | float) -> Trial:
        new = x - step
        new *= new * sides > 0
        return Trial(new, self.columns.dot(gradient, new - x))
