"""What is found out about a scan once, and holds for every slab. The log keeps it for a resumed run."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from mpibreg.tomography.beam import ParallelBeam
from mpibreg.tomography.corrections.steps import Flaws
from mpibreg.tomography.corrections.tilt import Axis
from mpibreg.tomography.scan import Scan

_NUMBERS = ("margin", "edge", "richest", "smooth", "epsilon")
_NEWER = ("wide", "body_radius", "cut_off", "cause")  # than version 0.2


@dataclass(frozen=True)
class Calibration:
    """Lengths are in binned pixels."""

    axis: Axis
    flaws: Flaws | None  # None in a run that version 0.2 began
    margin: float
    edge: float | None  # δ, where none was given and one is wanted
    richest: int  # the probed slice with the most detail, counted among those that are wanted
    smooth: float | None = None
    epsilon: float | None = None
    wide: bool = False  # the result has all the field of view of an offset axis
    body_radius: float = 0.0  # of an object that is all round the field of view
    cut_off: float = 0.0  # what the detector's ends see of the object, as a part of the highest line integrals
    cause: str = ""  # of the structure in the residual, should there be any
    doubts: tuple[str, ...] = ()  # warnings

    def beam(self, scan: Scan) -> ParallelBeam:
        return ParallelBeam(scan.angles, scan.bins, self.axis.center, self.margin, self.wide)

    def frame_side(self, scan: Scan) -> int:
        return self.beam(scan).frame_side

    def lines(self, scan: Scan) -> list[str]:
        """What the summary says of the beam."""
        return []

    def attributes(self, scan: Scan) -> dict[str, Any]:
        center, tilt = in_own_pixels(self.axis, scan)
        named = {name: math.nan if (value := getattr(self, name)) is None else value for name in _NUMBERS}
        named |= {"center": center, "tilt": tilt, "tuned": self.smooth is not None}
        if self.flaws is None:
            return named
        newer = {name: getattr(self, name) for name in _NEWER} | {"doubts": "\n".join(self.doubts)}
        return named | newer | {"turned": self.axis.turned} | self.flaws.attributes()

    @classmethod
    def logged(cls, attributes: Mapping[str, Any], scan: Scan) -> "Calibration":
        numbers = {name: attributes[name] for name in _NUMBERS}
        if "flaws" not in attributes:
            return cls(Axis(attributes["center"]), None, **numbers)
        axis = axis_of(attributes["center"], attributes["tilt"], scan, bool(attributes["turned"]))
        numbers |= {name: attributes[name] for name in _NEWER}
        return cls(axis, Flaws.logged(attributes), **numbers, doubts=tuple(attributes["doubts"].splitlines()))


def axis_of(center: float, tilt: float, scan: Scan, turned: bool = True) -> Axis:
    """From the values of --center and --tilt."""
    slope = math.tan(math.radians(tilt))
    return Axis(scan.to_binned(center + slope * _lost_rows(scan)), slope, turned)


def in_own_pixels(axis: Axis, scan: Scan) -> tuple[float, float]:
    """As --center and --tilt."""
    return round(scan.to_own(axis.center) - axis.slope * _lost_rows(scan), 9), round(
        math.degrees(math.atan(axis.slope)), 9
    )


def _lost_rows(scan: Scan) -> float:
    """How far binning moves the middle row, by dropping the last few."""
    return (min(scan.rows * scan.options.bin, scan.own_rows) - scan.own_rows) / 2
