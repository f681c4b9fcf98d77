"""What an array's file says about it: its axes, the size of its voxels, its channels and its frame interval."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace

SPACE, FRAMES = "ZYX", "TC"
UNKNOWN = "Q"
"""An axis whose file does not say what it is."""

MICROMETRE = "um"

_PREFIXES = {"": 1.0, "c": 1e-2, "m": 1e-3, "u": 1e-6, "µ": 1e-6, "μ": 1e-6, "n": 1e-9, "p": 1e-12}
_PREFIXES |= {"centi": 1e-2, "milli": 1e-3, "micro": 1e-6, "nano": 1e-9, "pico": 1e-12, "\\u00b5": 1e-6}
_MICROMETRES = {
    prefix + name: float(f"{factor * 1e6:g}")
    for prefix, factor in _PREFIXES.items()
    for name in ("m", "meter", "meters", "metre", "metres")
}
_MICROMETRES |= {"micron": 1.0, "microns": 1.0} | dict.fromkeys(("å", "\\u00c5", "angstrom", "angstroms"), 1e-4)
_DEGREES = {"deg": 1.0, "degree": 1.0, "": 1.0, "arcmin": 1 / 60, "arcsec": 1 / 3600, "mas": 1 / 3.6e6}
_SECONDS = {prefix + name: factor for prefix, factor in _PREFIXES.items() for name in ("s", "sec", "second", "seconds")}
_SECONDS |= dict.fromkeys(("min", "minute", "minutes"), 60.0) | dict.fromkeys(("h", "hr", "hour", "hours"), 3600.0)


@dataclass(frozen=True)
class Coordinates:
    """Readers fill it in, run logs store it as JSON, and writers take it."""

    axes: str = ""  # a letter for each axis; empty if the file says nothing
    spacing: dict[str, float] = field(default_factory=dict)  # of some of Z, Y and X
    unit: str = ""
    header: str = ""  # of a FITS file, with its world coordinates
    channels: tuple[str, ...] = ()  # a name for each channel, or none
    colours: tuple[str, ...] = ()  # "#rrggbb" for each channel, or none
    interval: float = 0.0  # seconds from one frame to the next; 0 if it is not known

    def __post_init__(self) -> None:
        # JSON gives lists. A channel with no name is fine, but a list of colours is of use only if it is whole.
        object.__setattr__(self, "channels", tuple(self.channels) if any(self.channels) else ())
        object.__setattr__(self, "colours", tuple(self.colours) if all(self.colours) else ())
        object.__setattr__(self, "interval", float(self.interval) if 0 < self.interval < math.inf else 0.0)

    def with_lengths(self, micrometres: Mapping[str, float | None]) -> "Coordinates":
        """Files write 0 for a size that they do not know, so such sizes are left out."""
        spacing = {axis: float(size) for axis, size in micrometres.items() if size and 0 < size < math.inf}
        return replace(self, spacing=spacing, unit=MICROMETRE if spacing else "")

    def without(self, at: int, index: int) -> "Coordinates":
        """Those of the array at `index` along axis number `at`."""
        own = slice(index, index + 1) if self.axes[at] == "C" else slice(None)
        axes = self.axes[:at] + self.axes[at + 1 :]
        return replace(self, axes=axes, channels=self.channels[own], colours=self.colours[own])


def in_common_units(size: float, unit: str) -> tuple[float, str]:
    """A length in micrometres, an angle in degrees, and anything else as it is."""
    for factors, common in ((_MICROMETRES, MICROMETRE), (_DEGREES, "deg")):
        if factor := factors.get(unit.strip().lower()):
            return size * factor, common
    return size, unit


def in_micrometres(size: float, unit: str) -> float | None:
    """None if the unit is not one of length."""
    size, unit = in_common_units(size, unit)
    return size if unit == MICROMETRE else None


def in_seconds(time: float, unit: str) -> float:
    """0 if the unit is not one of time."""
    return time * _SECONDS.get(unit.strip().lower(), 0.0)


def colour(red: int, green: int, blue: int) -> str:
    return f"#{red:02x}{green:02x}{blue:02x}"


def components(colour: str) -> bytes:
    """Red, green and blue."""
    return bytes.fromhex(colour[1:])
