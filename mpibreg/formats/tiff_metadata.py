"""What OME, ImageJ and plain TIFF tags say about an image."""

import contextlib
import math
from dataclasses import replace
from typing import Any
from xml.etree import ElementTree

import numpy as np

from mpibreg.formats.coordinates import Coordinates, colour, in_common_units, in_micrometres, in_seconds
from mpibreg.formats.images import typical_step

OWN_KEY = "mpibreg"
"""Where a result keeps its coordinates in tifffile's own description, if neither OME nor ImageJ can hold its axes."""

_RESOLUTION_UNITS = {3: "cm", 4: "mm", 5: "µm"}
_MALFORMED = (ValueError, TypeError, KeyError, IndexError, ZeroDivisionError)


def ome_images(file: Any) -> list[ElementTree.Element]:
    """The Pixels element of each image."""
    with contextlib.suppress(ElementTree.ParseError):
        return ElementTree.fromstring(file.ome_metadata).findall(".//{*}Pixels") if file.is_ome else []
    return []


def coordinates_of(file: Any, series: Any, number: int, notes: list[str]) -> Coordinates:
    """Of image `number`, but for its axes. Malformed metadata are passed over, since the pixels may well be sound."""
    if len(images := ome_images(file)) > number:
        return _ome(images[number])
    with contextlib.suppress(*_MALFORMED):
        return Coordinates(**file.shaped_metadata[number][OWN_KEY])
    imagej, found = file.imagej_metadata or {}, Coordinates()
    with contextlib.suppress(*_MALFORMED):
        found = _resolution(series.keyframe, imagej, notes)
    with contextlib.suppress(*_MALFORMED):
        interval = float(imagej.get("finterval", 0))
        found = replace(found, interval=in_seconds(interval, str(imagej.get("tunit", "s"))))
    with contextlib.suppress(*_MALFORMED):
        found = _imagej_channels(found, imagej)
    return found


def _ome(pixels: ElementTree.Element) -> Coordinates:
    def number(element: ElementTree.Element, name: str) -> float:
        with contextlib.suppress(ValueError):
            return float(element.get(name, 0))
        return 0.0

    def rgb(signed: str) -> str:
        """OME packs red, green, blue and alpha into a signed integer."""
        with contextlib.suppress(ValueError):
            return colour(*(int(signed) % 2**32).to_bytes(4)[:3])
        return ""

    channels = pixels.findall("{*}Channel")
    times = sorted(
        in_seconds(number(plane, "DeltaT"), plane.get("DeltaTUnit", "s"))
        for plane in pixels.iterfind("{*}Plane")
        if not number(plane, "TheZ") and not number(plane, "TheC")
    )
    interval = in_seconds(number(pixels, "TimeIncrement"), pixels.get("TimeIncrementUnit", "s"))
    found = Coordinates(
        channels=tuple(channel.get("Name", "") for channel in channels),
        colours=tuple(rgb(channel.get("Color", "")) for channel in channels),
        interval=interval or typical_step(times),
    )
    sizes = {axis: f"PhysicalSize{axis}" for axis in "ZYX"}
    return found.with_lengths(
        {axis: in_micrometres(number(pixels, name), pixels.get(f"{name}Unit", "µm")) for axis, name in sizes.items()}
    )


def _resolution(page: Any, imagej: dict[str, Any], notes: list[str]) -> Coordinates:
    # Inches come from programs that write 72 or 300 dots whatever the picture, so they are not believed.
    own = imagej.get("unit") or _RESOLUTION_UNITS.get(int(page.resolutionunit))
    if not own or own in ("inch", "pixel", "pixels"):
        return Coordinates()
    spacing = {}
    for axis in "YX":
        dots, length = page.tags[f"{axis}Resolution"].value
        spacing[axis], unit = in_common_units(length / dots, imagej.get(f"{axis.lower()}unit", own))
    # ImageJ leaves `spacing` out when it is 1.
    if "spacing" in imagej or ("unit" in imagej and imagej.get("slices", 1) > 1):
        step, z_unit = abs(float(imagej.get("spacing", 1))), imagej.get("zunit", own)
        spacing["Z"], unit = in_common_units(step, z_unit)
        if "spacing" not in imagej:
            notes.append(f"{page.parent.filename} gives no z step, which to ImageJ means 1 {z_unit}. That is used.")
    return Coordinates(spacing={axis: size for axis, size in spacing.items() if 0 < size < math.inf}, unit=unit)


def _imagej_channels(found: Coordinates, imagej: dict[str, Any]) -> Coordinates:
    """ImageJ has a label for each plane, with channels running fastest. One that all planes share is a name."""
    count, labels = imagej.get("channels", 1), np.atleast_1d(imagej.get("Labels", [])).tolist()
    if count > 1 and len(labels) >= count and all(label == labels[at % count] for at, label in enumerate(labels)):
        found = replace(found, channels=tuple(labels[:count]))
    tables = np.reshape(imagej.get("LUTs", []), (-1, 3, 256))
    return replace(found, colours=tuple(colour(*table[:, -1]) for table in tables)) if len(tables) == count else found
