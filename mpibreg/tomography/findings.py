"""What a run says of its volume: what was found and corrected, how well it explains the data, and what is in doubt."""

from dataclasses import astuple, dataclass, field

import numpy as np

from mpibreg.engine.outcome import Findings
from mpibreg.runlog.writer import Writer
from mpibreg.tomography import extent
from mpibreg.tomography.calibration import Calibration, in_own_pixels
from mpibreg.tomography.corrections.steps import Tally
from mpibreg.tomography.misfit import Misfit
from mpibreg.tomography.seams import Slab
from mpibreg.tomography.suspects import ANY_CAUSE
from mpibreg.tomography.volume import Volume


@dataclass(frozen=True)
class CheckRow:
    """A row of the log's table /checks: the sums of a `Tally` and of a `Misfit`."""

    first: int = field(metadata={"dtype": "i4"})
    last: int = field(metadata={"dtype": "i4"})
    zingers: float
    stripes: float
    rows: float
    residual: float
    noise: float
    structure: float
    block_noise: float
    detail: float


class Checks:
    """Those sums for the volume. A slice that is solved again counts as it was last."""

    def __init__(self, log: Writer, slices: int) -> None:
        self.table = log.table("checks", CheckRow)
        self.tallies, self.misfits = (np.zeros((slices, len(astuple(each)))) for each in (Tally(), Misfit()))
        for row in self.table.rows:
            self._share_out(row)

    def add(self, slab: Slab, tally: Tally, misfit: Misfit) -> None:
        self.table.append(row := CheckRow(slab.first, slab.last, *astuple(tally), *astuple(misfit)))
        self._share_out(row)

    def _share_out(self, row: CheckRow) -> None:
        own, each = slice(row.first, row.last), np.array(astuple(row)[2:]) / (row.last - row.first)
        self.misfits[own] = each[self.tallies.shape[1] :]
        if not self.tallies[own].any():  # solving again corrects nothing new
            self.tallies[own] = each[: self.tallies.shape[1]]

    def totals(self) -> tuple[Tally, Misfit]:
        return Tally(*self.tallies.sum(axis=0).tolist()), Misfit(*self.misfits.sum(axis=0).tolist())


def findings(volume: Volume, found: Calibration, sums: tuple[Tally, Misfit], slices: int, is_solved: bool) -> Findings:
    scan, (tally, misfit), (center, tilt) = volume.scan, sums, in_own_pixels(found.axis, volume.scan)
    side, spacing = found.frame_side(scan), scan.coordinates.spacing
    size = f"{slices:,}" + f" of {len(scan.slices):,}" * (slices < len(scan.slices))
    size += f" slice{'s' * (len(scan.slices) > 1)} of {side:,} × {side:,}"
    size += f", with voxels of {spacing['X']:.4g} {scan.coordinates.unit}".rstrip() if spacing else ""
    lines = [f"volume      {size}" + ", by filtered back-projection" * volume.options.quick]
    lines += found.lines(scan)
    lines.append(f"axis        at bin {center:.2f}" + f", tilted by {tilt:.3g}°" * bool(tilt))
    if found.cut_off >= extent.SLIGHT:
        lines.append("extent      the object reaches beyond the detector's view, so the level of the values is unsure")
    lines += found.flaws.lines(tally) if found.flaws else []
    lines += [misfit.line()] if misfit.residual else []
    lines.append(f"to repeat   {_flags(volume, found)}")
    warnings = list(found.doubts)
    if is_solved and misfit.is_structured and not warnings:
        cause = found.cause or ANY_CAUSE + " So is too high a --smooth." * bool(found.smooth and not volume.whole.tuned)
        warnings.append(f"The result does not explain the data: the residual has structure. {cause}")
    return Findings(tuple(lines), tuple(warnings), found.attributes(scan) | {"misfit": misfit.ratio})


def _flags(volume: Volume, found: Calibration) -> str:
    center, tilt = in_own_pixels(found.axis, volume.scan)
    flags = [f"--center {center:g}"] + [f"--tilt{'=' if tilt < 0 else ' '}{tilt:g}"] * volume.scan.is_correctable
    numbers = {"smooth": found.smooth, "edge": found.edge or volume.options.given.get("edge"), "epsilon": found.epsilon}
    return " ".join(flags + [f"--{name} {value:.4g}" for name, value in numbers.items() if value])
