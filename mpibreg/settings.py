"""The options of a run, as a few small frozen groups. The command line and the Python API share them."""

import math
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, fields, replace
from typing import Any

from mpibreg.arrays import Array, Vector
from mpibreg.errors import InputError
from mpibreg.methods.algorithms import ALGORITHMS
from mpibreg.model.geometries import GEOMETRIES, Euclidean, Geometry
from mpibreg.model.grid import Grid
from mpibreg.model.losses import LOSSES, CountLoss, Loss
from mpibreg.model.objective import Objective
from mpibreg.model.roughness import Huber, RelativeDifference, Roughness
from mpibreg.options import AUTO, checked, without_aliases

PENALTIES = ("quadratic", "relative")


@dataclass(frozen=True)
class Model:
    loss: str | Loss = "poisson"
    geometry: str | Geometry | None = None
    nonnegative: bool = False
    l1: float = 0.0
    shape: tuple[int, ...] | None = None
    smooth: float | str = 0.0  # or AUTO
    edge: float = math.inf
    penalty: str | None = None  # None is quadratic, or with AUTO what suits the loss
    gamma: float = 2.0
    epsilon: float | None = None


@dataclass(frozen=True)
class Imaging:
    """For a problem with a PSF."""

    border: str | None = None  # None is open
    axes: str | None = None
    offset: float = 0.0
    gain: float = 1.0
    saturation: float = math.inf
    pedestal: float | str = 0.0  # or AUTO
    tile: int | None = None


@dataclass(frozen=True)
class Method:
    algorithm: str = ""
    step: float = 0.99
    grace: float = 0.25


@dataclass(frozen=True)
class Limits:
    tol: float = 1e-4
    max_iterations: int = 10_000_000
    max_time: float = 7 * 86400.0


@dataclass(frozen=True)
class Cluster:
    balance: bool | None = None  # None is on for `fast`, where the rows can move
    threads: int | None = None
    storage: str | None = None
    pace: float = 0.0
    slow: Mapping[int, float] = field(default_factory=dict)
    stall_timeout: float = math.inf
    drop_stalled: bool = False
    heartbeat_timeout: float | None = None


@dataclass(frozen=True)
class Logging:
    log: str | None = None
    log_every: int | None = None
    checkpoint_every: float = 60.0
    resume: bool = False
    overwrite: bool = False


_GROUPS = (Model, Imaging, Method, Limits, Cluster, Logging)
OPTIONS = tuple(option.name for group in _GROUPS for option in fields(group))


@dataclass(frozen=True)
class Settings:
    model: Model
    method: Method
    limits: Limits
    cluster: Cluster
    logging: Logging
    objective: Objective
    imaging: Imaging = Imaging()
    grid: Grid | None = None

    @classmethod
    def of(cls, options: Mapping[str, Any], support: Array | None = None, grid: Grid | None = None) -> "Settings":
        """Check options given by name. None stands for the default."""
        options = without_aliases(options)
        if unknown := set(options) - set(OPTIONS):
            raise InputError(f"There is no option {min(unknown)!r}. The options are {', '.join(OPTIONS)}.")
        given = {name: checked(name, value) for name, value in options.items() if value is not None}
        model, imaging, method, limits, cluster, logging = (
            group(**{option.name: given[option.name] for option in fields(group) if option.name in given})
            for group in _GROUPS
        )
        assert isinstance(model, Model) and isinstance(method, Method) and isinstance(limits, Limits)
        assert isinstance(cluster, Cluster) and isinstance(logging, Logging)
        assert isinstance(imaging, Imaging)
        if grid is None and imaging != Imaging():
            name = next(name for name, value in vars(imaging).items() if value != getattr(Imaging, name))
            raise InputError(f"--{name} is for an image, so it needs --psf.")
        model, objective = _objective(model, support, grid)
        if logging.resume and (logging.log is None or logging.overwrite):
            raise InputError("--resume needs -o to name the run log, and does not go with --overwrite.")
        if cluster.drop_stalled and math.isinf(cluster.stall_timeout):
            raise InputError("--drop-stalled needs --stall-timeout, to say when a worker has stalled.")
        return cls(
            model,
            replace(method, algorithm=_algorithm(method, objective, bool(given.keys() & {"step", "geometry"}))),
            limits,
            cluster,
            logging,
            objective,
            imaging,
            grid,
        )

    @property
    def tuned(self) -> bool:
        return self.model.smooth == AUTO

    @property
    def needs_curvature(self) -> bool:
        """In the totals. `fast` for counts asks for it with its first gradient, after the subset steps."""
        return not (ALGORITHMS[self.method.algorithm].searches and self.objective.of_counts)

    def shown(self, x: Vector) -> Vector:
        """x as its user knows it: zero outside the support, and without the margin."""
        x = self.objective.confine(x)
        return self.grid.frame_of(x) if self.grid and self.grid.has_margin else x

    def plain(self) -> dict[str, Any]:
        """The options by name, ready for JSON. `of` takes them back."""
        model = replace(self.model, loss=self.objective.loss.name, geometry=self.objective.geometry.name)
        groups = (model, self.imaging, self.method, self.limits, self.cluster, self.logging)
        named = {name: value for group in groups for name, value in asdict(group).items()}
        return {name: "inf" if value == math.inf else value for name, value in named.items()}

    def check_sizes(self, columns: int, workers: int) -> None:
        shape = self.objective.roughness.shape if self.grid and self.objective.roughness else self.model.shape
        shape = None if self.grid and not self.objective.roughness else shape
        if shape and math.prod(shape) != columns:
            spelled = "x".join(map(str, shape))
            raise InputError(f"--shape {spelled} has {math.prod(shape):,} entries, but A has {columns:,} columns.")
        if (support := self.objective.support) is not None and support.size != columns:
            raise InputError(f"--support has {support.size:,} entries, but A has {columns:,} columns.")
        for rank in self.cluster.slow:
            if not 1 <= rank <= workers:
                raise InputError(f"--slow names rank {rank}, but the workers are ranks 1 to {workers}.")


def imaging_of(options: Mapping[str, Any]) -> tuple[Imaging, Loss]:
    """What it takes to open an image, whose shape the other options then depend on."""
    given = {name: checked(name, options[name]) for name in vars(Imaging()) if options.get(name) is not None}
    return Imaging(**given), _loss(options.get("loss") or Model.loss)


def _loss(given: str | Loss) -> Loss:
    if not isinstance(given, Loss) and given not in LOSSES:
        raise InputError(f"There is no loss {given!r}. The losses are {', '.join(LOSSES)}.")
    return given if isinstance(given, Loss) else LOSSES[given]


def _objective(model: Model, support: Array | None, grid: Grid | None) -> tuple[Model, Objective]:
    loss = _loss(model.loss)
    suits = model.smooth == AUTO and isinstance(loss, CountLoss) and math.isinf(model.edge)
    model = replace(model, penalty=model.penalty or ("relative" if suits else "quadratic"))
    geometry = model.geometry or loss.geometries[0]
    if not isinstance(geometry, Geometry):
        if geometry not in loss.geometries:
            pairs = "; ".join(f"{name} with {' or '.join(known.geometries)}" for name, known in LOSSES.items())
            raise InputError(f"--loss {loss.name} does not go with --geometry {geometry}. These work: {pairs}.")
        geometry = GEOMETRIES[geometry]
    if model.nonnegative and not isinstance(loss, CountLoss):
        if type(geometry) is not Euclidean:
            raise InputError(f"--nonnegative goes with --geometry euclidean, not {geometry.name}.")
        geometry = Euclidean(nonnegative=True)
    if support is not None and model.shape and support.ndim > 1 and support.shape == model.shape[::-1] != model.shape:
        raise InputError(f"--support has shape {support.shape}, but x has {model.shape}. Transpose it.")
    signed = not isinstance(loss, CountLoss) and geometry in GEOMETRIES.values()
    if model.penalty == "relative" and signed:
        raise InputError("--penalty relative is for x ≥ 0. With least squares, add --nonnegative.")
    if support is not None and grid:
        if support.size != math.prod(grid.frame):
            raise InputError(f"--support has shape {support.shape}, but the image has {grid.frame}.")
        support = grid.extend(support)
    return model, Objective(
        loss, geometry, model.l1, _roughness(model, grid), None if support is None else support.ravel()
    )


def _roughness(model: Model, grid: Grid | None) -> Roughness | None:
    if model.penalty not in PENALTIES:
        raise InputError(f"There is no penalty {model.penalty!r}. The penalties are {', '.join(PENALTIES)}.")
    relative = model.penalty == "relative"
    if math.isfinite(model.edge) and relative:
        raise InputError("--edge goes with --penalty quadratic. The relative penalty keeps edges by --gamma.")
    if not relative and (model.gamma != Model.gamma or model.epsilon is not None):
        raise InputError("--gamma and --epsilon go with --penalty relative.")
    if not model.smooth:
        if math.isfinite(model.edge):
            raise InputError("--edge changes the smoothness penalty, so it needs --smooth.")
        return None
    if not model.shape:
        raise InputError("--smooth needs --shape, such as 100x100, to know which entries are neighbours.")
    common: dict[str, Any] = {"shape": model.shape, "weight": 1.0 if model.smooth == AUTO else model.smooth}
    if grid and model.shape == grid.frame:
        common |= {"shape": grid.shape, "axis_weights": grid.axis_weights}
    return (
        RelativeDifference(**common, gamma=model.gamma, epsilon=model.epsilon)
        if relative
        else Huber(**common, edge=model.edge)
    )


def _algorithm(method: Method, objective: Objective, in_the_papers_terms: bool) -> str:
    """Least squares with a step or a geometry of its own has always meant `async`, where those have a use."""
    applies = objective.of_squares or (objective.of_counts and objective.geometry in GEOMETRIES.values())
    if method.algorithm and method.algorithm not in ALGORITHMS:
        raise InputError(f"There is no algorithm {method.algorithm!r}. The algorithms are {', '.join(ALGORITHMS)}.")
    if method.algorithm == "fast" and not applies:
        raise InputError(
            "--algorithm fast is for kl, poisson and least-squares, each in its own geometry. Use async, sync or piag."
        )
    return method.algorithm or ("fast" if applies and not (objective.of_squares and in_the_papers_terms) else "async")
