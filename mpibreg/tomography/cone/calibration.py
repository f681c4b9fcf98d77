"""What the survey of a fan or a cone finds, and the beam that follows from it and from the scanner's distances."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

from mpibreg.errors import InputError
from mpibreg.tomography.calibration import Calibration
from mpibreg.tomography.cone.beam import ConeBeam
from mpibreg.tomography.scan import Scan

_WIDEST = 1.2  # half the detector over its distance, which is a half-angle of 50°
_FURTHEST_ROW = 2.0  # times the detector's distance: how far its middle may lie from the central ray


@dataclass(frozen=True)
class ConeCalibration(Calibration):
    tall: tuple[bool, bool] = (False, False)  # whether the object reaches beyond the first row, and the last
    reversed: bool = False  # the angles are taken with the opposite sign

    def cone(self, scan: Scan) -> ConeBeam:
        """On the whole detector, once the views stand upright."""
        beam = replace(nominal_beam(scan), center=self.axis.center, wide=self.wide)
        beam = replace(beam, angles=-beam.angles) if self.reversed else beam
        # The margin counts from where a parallel beam's field of view would end.
        return replace(beam, margin=self.margin + beam.half_width - beam.field_of_view) if self.margin else beam

    def frame_side(self, scan: Scan) -> int:
        return self.cone(scan).frame_side

    def lines(self, scan: Scan) -> list[str]:
        setup, middle = scan.setup, scan.to_own(nominal_beam(scan).middle)
        said = f"{setup.source_axis:g} mm from the axis and {setup.source_detector:g} mm from the detector"
        return [f"source      {said}" + f", level with row {middle:g}" * (scan.rows > 1)]

    def attributes(self, scan: Scan) -> dict[str, Any]:
        setup, (before, after) = scan.setup, self.tall
        distances = {name: getattr(setup, name) for name in ("source_axis", "source_detector", "pixel_size")}
        found = {"taller_before": before, "taller_after": after, "reversed": self.reversed}
        return super().attributes(scan) | distances | found | {"middle_row": scan.to_own(nominal_beam(scan).middle)}

    @classmethod
    def logged(cls, attributes: Mapping[str, Any], scan: Scan) -> "ConeCalibration":
        tall = (bool(attributes["taller_before"]), bool(attributes["taller_after"]))
        return cls(**vars(Calibration.logged(attributes, scan)), tall=tall, reversed=bool(attributes["reversed"]))


def nominal_beam(scan: Scan) -> ConeBeam:
    """With the axis in the detector's middle."""
    setup = scan.setup
    if not (setup.source_axis and setup.source_detector and setup.pixel_size):
        absent = [name for name in ("source_axis", "source_detector", "pixel_size") if not getattr(setup, name)]
        flags = " and ".join(f"--{name.replace('_', '-')}" for name in absent)
        raise InputError(f"A fan or cone beam also needs {flags}, in mm, which {scan.name} does not give.")
    if setup.source_axis > setup.source_detector:
        raise InputError(
            f"For {scan.name}, the axis is {setup.source_axis:g} mm from the source, and so behind the detector at "
            f"{setup.source_detector:g} mm. Both --source-axis and --source-detector count from the source."
        )
    source = setup.source_detector / setup.pixel_size / scan.options.bin
    if max(scan.bins, scan.rows) / 2 > _WIDEST * source:
        raise InputError(
            f"For {scan.name}, pixels of {setup.pixel_size:g} mm at {setup.source_detector:g} mm from the source make "
            "a beam that is over 100° wide. Give --pixel-size and --source-detector both in mm."
        )
    middle = scan.to_binned((scan.own_rows - 1) / 2 if setup.middle_row is None else setup.middle_row)
    if abs(middle - scan.rows / 2) > _FURTHEST_ROW * source:
        raise InputError(f"--middle-row {setup.middle_row:g} is far from the {scan.own_rows:,} rows of {scan.name}.")
    return ConeBeam(scan.angles, scan.rows, scan.bins, source, (scan.bins - 1) / 2, middle, fans=scan.rows == 1)
