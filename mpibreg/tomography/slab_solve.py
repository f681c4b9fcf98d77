"""From the corrected line integrals of some slices to those slices.

Smoothed least squares at a loose --tol, which is the default, goes to the quick solver in `fit`. Any other problem is
posed to the engine, which gets the exact projector if --tol is tight.
"""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from mpibreg import memory
from mpibreg.arrays import Array
from mpibreg.engine.job import RowJob
from mpibreg.engine.local import solve_piece
from mpibreg.engine.pieces import Context
from mpibreg.methods.rounds import STEPS
from mpibreg.model.roughness import Huber
from mpibreg.problems.sources import VECTORS_IN_MEMORY, held
from mpibreg.settings import Settings
from mpibreg.threads import Threads
from mpibreg.tomography import search
from mpibreg.tomography.beam import ParallelBeam
from mpibreg.tomography.fit import USUAL_ROUNDS, Effort, Fit, Prior
from mpibreg.tomography.seams import is_loose, suits_the_quick_solver
from mpibreg.tomography.shear import ShearProjector
from mpibreg.tomography.sinograms import Sinograms

_SOFTNESS = 0.7  # bins: the blur of the start, which takes out most of the noise that smoothing will
_SINGLE_RANGE = 1e13  # within this factor of 1, single precision holds the products of line integrals and weights
_BYTES = (28, 24)  # that the quick solver needs for a voxel, and for a ray


@dataclass(frozen=True)
class SlabProblem:
    """The support and the fixed planes beside the slab are in the settings' objective."""

    data: Sinograms
    beam: ParallelBeam
    settings: Settings
    precision: str = "float32"
    start: Array | None = None  # (slice, row, column). Least squares starts from filtered back-projection without one
    is_close: bool = False  # the start was solved before, with other neighbours
    richest: int = 0  # the slice around which β is searched for, if it is to be

    @property
    def shape(self) -> tuple[int, int, int]:
        return self.data.values.shape[1], self.beam.side, self.beam.side


class SlabSolution(NamedTuple):
    x: Array  # (slice, row, column), on the beam's whole grid
    predicted: Array  # Ax, as (view, slice, bin), without the background
    status: str = "converged"
    objective: float = 0.0
    first: float = 0.0  # F at the start
    lower_bound: float = 0.0  # NaN if there is none
    passes: float = 0.0
    smooth: float | None = None  # the β that was used; None if there was nothing to solve
    epsilon: float | None = None
    path: tuple[tuple[float, float], ...] = ()  # each β that was tried, with its held-out loss
    search_ran_out: bool = False  # the held-out loss was still falling at the last β


def quick_slab(data: Sinograms, beam: ParallelBeam, threads: Threads, softness: float = 0.0) -> Array:
    """Filtered back-projection."""
    return ShearProjector(beam, threads).filtered_back_projection(data.filled(), softness)


def solve_slab(problem: SlabProblem, context: Context) -> SlabSolution:
    data, support = problem.data, problem.settings.objective.support
    if not np.logical_and(data.values, data.weights).any() or (support is not None and not support.any()):
        x = problem.start if problem.is_close and problem.start is not None else np.zeros(problem.shape, np.float32)
        return SlabSolution(x, np.zeros(data.values.shape, np.float32))
    quick, voxels = _is_for_the_quick_solver(problem), math.prod(problem.shape)
    needed = _BYTES[0] * voxels + _BYTES[1] * data.values.size if quick else 8 * VECTORS_IN_MEMORY * voxels
    memory.require(needed, f"A slab of shape {problem.shape}", "Give a smaller --slab.")
    solution = _QuickSolve(problem, context).run() if quick else _by_the_engine(problem, context)
    context.report.gradients = solution.passes * problem.shape[0]  # a gradient on one slice takes --pace
    return solution


def _is_for_the_quick_solver(problem: SlabProblem) -> bool:
    settings, data = problem.settings, problem.data
    sizes = (max(data.values.max(), -data.values.min()), data.weights.max())
    in_range = all(1 / _SINGLE_RANGE < size < _SINGLE_RANGE for size in sizes)
    # Without an edge there is no guess at β to search from.
    can_search = not settings.tuned or math.isfinite(settings.options.edge)
    return suits_the_quick_solver(settings) and in_range and can_search


class _QuickSolve:
    def __init__(self, problem: SlabProblem, context: Context) -> None:
        objective = problem.settings.objective
        assert isinstance(objective.roughness, Huber)
        self.problem, self.context, self.roughness = problem, context, objective.roughness
        self.threads, self.deadline = Threads(context.threads), time.monotonic() + context.seconds
        self.projector = ShearProjector(problem.beam, self.threads)
        self.values, self.weights = np.asarray(problem.data.filled(), np.float32), problem.data.weights
        before, after = (None if end is None else end.reshape(problem.shape[1:]) for end in self.roughness.ends)
        support = problem.beam.disc() if objective.support is None else objective.support.reshape(problem.shape)
        self.prior = Prior(self.roughness.edge, support, objective.geometry.box == (0.0, np.inf), (before, after))
        count = problem.shape[0]
        few = search.slices_for(problem.beam.side) * problem.settings.tuned
        first = max(min(problem.richest - few // 2, count - few), 0)
        self.searched, self.searched_part = slice(first, first + few), min(few / count, 1.0)

    def run(self) -> SlabSolution:
        problem, searching = self.problem, search.USUAL_ROUNDS * self.searched_part
        split, choice, passes = searching / (searching + USUAL_ROUNDS), search.Choice(self.roughness.weight, {}), 0.0
        if problem.settings.tuned:
            effort = Effort(self._watcher("choosing the smoothness", search.USUAL_ROUNDS, 0.0, split, math.inf))
            choice, passes = self._search(effort), effort.passes * self.searched_part
        most_steps = problem.settings.options.max_iterations
        effort = Effort(self._watcher("solving", USUAL_ROUNDS, split, 1.0, most_steps), passes=passes)
        fit = Fit(self.projector, self.values, self.weights, self.prior, self.threads)
        best, settled = fit.solve(self._start(), choice.smooth, problem.settings.options.tol, effort, problem.is_close)
        self.context.report.history += effort.values
        numbers = (best.value, effort.values[0][1], math.nan, effort.passes, choice.smooth, None)
        status, path = "settled" if settled else "limit", tuple(choice.path.items())
        return SlabSolution(best.x, best.predicted, status, *numbers, path, choice.ran_out)

    def _start(self) -> Array:
        return self._back_projection(self.values) if self.problem.start is None else self.problem.start

    def _back_projection(self, values: Array) -> Array:
        return self.projector.filtered_back_projection(values, _SOFTNESS)

    def _search(self, effort: Effort) -> search.Choice:
        some, support = self.searched, self.prior.support
        assert support is not None
        support = np.broadcast_to(support, self.problem.shape)
        if not (np.logical_and(self.values[:, some], self.weights[:, some]).any() and support[some].any()):
            some = slice(None)
        prior = replace(self.prior, support=support[some], ends=(None, None))
        values, weights = self.values[:, some], self.weights[:, some]
        start, is_cut_off = self._back_projection, self.problem.beam.margin > 0
        return search.search(self.projector, values, weights, start, prior, self.threads, effort, is_cut_off)

    def _watcher(self, stage: str, rounds: int, low: float, high: float, most: float) -> Callable[[Effort], bool]:
        """Reports a stage that usually takes so many rounds, and that runs from `low` to `high` of the slab's work."""

        def goes_on(effort: Effort) -> bool:
            if self.context.stop.requested:
                raise KeyboardInterrupt
            done = effort.steps / max(rounds * STEPS, effort.steps + STEPS // 4)
            self.context.progress(stage, low + (high - low) * done)
            return effort.steps < most and time.monotonic() < self.deadline

        return goes_on


def _by_the_engine(problem: SlabProblem, context: Context) -> SlabSolution:
    from mpibreg.tomography.slab_source import SlabSource

    data, beam, settings, start = problem.data, problem.beam, problem.settings, problem.start
    source, threads = SlabSource(data, beam, problem.precision, is_loose(settings)), Threads(context.threads)
    if not settings.objective.of_counts:
        values = data.filled()
        if settings.tuned:
            source.guess = search.guess(values, data.weights, beam.angles, settings.options.edge)
        if start is None:
            unit = float(np.abs(values).max()) or 1.0  # so that single precision can hold them
            start = (
                ShearProjector(beam, threads).filtered_back_projection(values / unit, _SOFTNESS).astype(float) * unit
            )
        del values
    if start is not None and settings.objective.geometry.box != (-np.inf, np.inf):
        start = np.maximum(start, 0) if (start > 0).any() else None
    outcome = solve_piece(
        RowJob(settings, lambda: source, None if start is None else held("the start", start)), context
    )
    result = outcome.result
    bound = math.nan if result.lower_bound is None else result.lower_bound
    numbers = (result.objective, outcome.first, bound, result.passes, result.smooth, outcome.epsilon)
    predicted = source.predicted(result.x, threads)
    return SlabSolution(result.x.reshape(problem.shape), predicted, result.status, *numbers, outcome.path)
