"""A worker that solves slabs of a volume, each on its own cores."""

import gc
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

from mpibreg.arrays import Array, Vector
from mpibreg.engine.transport import messages as m
from mpibreg.engine.worker.worker import Position, emulated_time, error_reply, shortened
from mpibreg.model.losses import CountLoss
from mpibreg.model.roughness import Roughness
from mpibreg.options import AUTO
from mpibreg.settings import Settings
from mpibreg.threads import Threads
from mpibreg.tomography.beam import ParallelBeam
from mpibreg.tomography.scan import Scan
from mpibreg.tomography.seams import Slab
from mpibreg.tomography.survey import survey

_SINGLE_FROM = 1e-5  # the least --tol for which single precision will do


class Calibration(NamedTuple):
    """What is found out once, and holds for every slab."""

    center: float
    margin: float
    edge: float | None  # δ, where none was given and one is wanted
    richest: int
    smooth: float | None = None
    epsilon: float | None = None


@dataclass(frozen=True)
class Volume:
    """A scan, and the problem that any of its slabs poses."""

    scan: Scan
    options: Mapping[str, Any]
    whole: Settings

    @property
    def precision(self) -> str:
        return self.whole.cluster.storage or ("float32" if self.whole.limits.tol >= _SINGLE_FROM else "float64")

    @property
    def wants_edge(self) -> bool:
        smoothed = self.whole.objective.roughness and not isinstance(self.scan.loss, CountLoss)
        return bool(smoothed) and all(self.options.get(name) is None for name in ("edge", "penalty"))

    def beam(self, calibration: Calibration) -> ParallelBeam:
        return ParallelBeam(self.scan.angles, self.scan.bins, calibration.center, calibration.margin)

    def settings(self, calibration: Calibration, slices: int, support: Array | None = None, **more: Any) -> Settings:
        side, options = self.beam(calibration).side, dict(self.options) | more
        if self.whole.objective.roughness:
            found = {name: getattr(calibration, name) for name in ("edge", "smooth", "epsilon")}
            options |= {name: value for name, value in found.items() if value is not None}
            options["penalty"] = self.whole.model.penalty
        return Settings.of(options | {"shape": (slices, side, side)}, support)

    def roughness(self, calibration: Calibration) -> Roughness | None:
        return self.settings(calibration, 1).objective.roughness


Solve = Callable[[Slab, Calibration, dict[int, Vector], dict[str, Any]], tuple[dict[str, Any], Array]]


class SlabWorker:
    def __init__(self, position: Position, volume: Volume, solve: Solve) -> None:
        self.position, self.volume, self.settings, self.solve = position, volume, volume.whole, solve
        self.order, self.reply = (m.Message(position.columns, position.workers) for _ in range(2))
        self.planes: dict[int, Vector] = {}
        """Those to start from, and then those that were solved."""
        self.gradients = 0.0

    def handle(self) -> Vector:
        kind, z = int(self.order.head[m.KIND]), int(self.order.head[1])
        self.reply.head[:], self.gradients = m.ANSWER, 0.0
        try:
            if kind == m.PUT:
                self.planes[z] = self.order.body[: int(self.order.head[2])].copy()
                return self.reply.head
            if kind == m.GET:
                plane = self.planes.pop(z)
                self.reply.body[: plane.size] = plane
                return self.reply.all[: m.HEAD + plane.size]
            facts = self._survey() if kind == m.SURVEY else self._solve(**self.order.read_facts())
        except Exception as error:
            return error_reply(self.reply, error, reading=True)
        return self.reply.write_facts(m.ANSWER, facts | {"notes": shortened(self.volume.scan.notes + facts["notes"])})

    def duration(self, took: float) -> float:
        """On an emulated cluster, a gradient on one slice takes --pace."""
        return emulated_time(self.settings, self.position, took, self.gradients)

    def _survey(self) -> dict[str, Any]:
        found, smooth = survey(self.volume.scan, Threads(self.position.threads)), self.settings.model.smooth
        calibration = Calibration(*found, None if smooth == AUTO else float(smooth))
        return {"calibration": calibration if self.volume.wants_edge else calibration._replace(edge=None), "notes": []}

    def _solve(self, slab: list[int], calibration: list[Any], seconds: float) -> dict[str, Any]:
        part, changes = Slab(*slab), {"threads": self.position.threads, "max_time": seconds}
        facts, x = self.solve(part, Calibration(*calibration), self.planes, changes)
        self.planes, self.gradients = dict(enumerate(x.reshape(len(x), -1), part.first)), facts["passes"] * len(x)
        gc.collect()  # a finished solve holds its vectors in reference cycles
        return facts
