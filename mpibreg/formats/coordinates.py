"""What the axes of an image mean, and how large its voxels are."""

from dataclasses import dataclass, field

SPACE, FRAMES = "ZYX", "TC"
UNKNOWN = "Q"
"""An axis whose file does not say what it is."""

_MICROMETRES = {"pm": 1e-6, "å": 1e-4, "nm": 1e-3, "mm": 1e3, "cm": 1e4, "m": 1e6}
_MICROMETRES |= dict.fromkeys(("um", "µm", "μm", "\\u00b5m", "micron", "microns", "micrometer"), 1.0)
_DEGREES = {"deg": 1.0, "degree": 1.0, "": 1.0, "arcmin": 1 / 60, "arcsec": 1 / 3600, "mas": 1 / 3.6e6}


@dataclass(frozen=True)
class Coordinates:
    axes: str = ""  # a letter for each axis; empty if the file says nothing
    spacing: dict[str, float] = field(default_factory=dict)  # of some of Z, Y and X
    unit: str = ""
    header: str = ""  # of a FITS file, with its world coordinates


def in_common_units(size: float, unit: str) -> tuple[float, str]:
    """A length in micrometres, an angle in degrees, and anything else as it is."""
    for factors, common in ((_MICROMETRES, "um"), (_DEGREES, "deg")):
        if factor := factors.get(unit.strip().lower()):
            return size * factor, common
    return size, unit
