"""Which kind of scanner wrote a file, and the scans that are plain arrays or tilt series."""

import importlib
from pathlib import Path

from mpibreg.errors import InputError
from mpibreg.formats import mrc
from mpibreg.formats.files import head_of, locate, open_array, reading
from mpibreg.formats.images import check_size, unwritten_end
from mpibreg.formats.numbering import absent_member
from mpibreg.formats.series import members, open_frames
from mpibreg.formats.stored import Stored
from mpibreg.formats.text import read_text
from mpibreg.tomography.raw import Angles, Raw, Setup

__all__ = ["READERS", "Angles", "Raw", "Setup", "check_evenly_spread", "check_finished", "open_frames", "open_scan"]

READERS = (
    ("mpibreg.tomography.cone.scanners.nikon", "read"),
    ("mpibreg.tomography.cone.scanners.skyscan", "read"),
    ("mpibreg.tomography.cone.scanners.zeiss", "read"),
    ("mpibreg.tomography.data_exchange", "read"),
    ("mpibreg.tomography.nexus", "read"),
    ("mpibreg.tomography.layouts", "read_tilt_series"),
)
"""Modules and their functions, which are tried in turn. Each takes a file or a folder and the part that was named
after a colon, and gives a `Raw`, or None if the file is not of its kind."""


def open_scan(spec: str) -> Raw:
    with reading(spec):
        raw = _described(spec) or Raw(open_frames(spec, "data"))
    check_size(raw.views.name, raw.views.shape, raw.views.shape[0])
    if raw.setup.pixel_size is None and raw.views.coordinates.unit == "um" and "X" in raw.views.coordinates.spacing:
        raw = raw._replace(setup=raw.setup._replace(pixel_size=raw.views.coordinates.spacing["X"] / 1000))
    return raw


def check_evenly_spread(views: Stored) -> None:
    """Before a range of angles is spread over a series: a file that is missing would shift all the later views."""
    if absent := absent_member([str(path) for path in views.files]) if len(views.files) == views.shape[0] else None:
        raise InputError(
            f"{absent} is missing from the series {views.name}. Restore it, or give --angles a file with the angle of "
            "each view that is there."
        )


def check_finished(raw: Raw) -> None:
    """A detector's software may lay out the whole file first, and then only the values show where it stopped."""
    for frames in filter(None, (raw.views, raw.flat)):
        with reading(frames.name):
            if end := unwritten_end(frames):
                raise InputError(f"{end} If the acquisition was stopped, save what it took in a new file.")


def _described(spec: str) -> Raw | None:
    if not Path(spec).is_dir() and members(spec):
        return None
    path, part = (Path(spec), None) if Path(spec).is_dir() else locate(spec)
    found = (getattr(importlib.import_module(module), name)(path, part) for module, name in READERS)
    return next(filter(None, found), None)


def read_tilt_series(path: Path, part: str | None) -> Raw | None:
    """An MRC stack. Its angles are in a file beside it, or else in its extended header."""
    if part or path.is_dir() or not mrc.is_mrc(path, head_of(path)):
        return None
    views, beside = open_array(str(path), "data"), mrc.angle_files(path)[:1]
    if width := views.coordinates.spacing.get("X"):  # a stack's own z step means nothing
        height = views.coordinates.spacing.get("Y", width)
        views.coordinates = views.coordinates.with_lengths({"Z": height, "Y": height, "X": width})
    if not beside:
        tilts = mrc.tilts_in_header(path)
    elif beside[0].suffix == ".mdoc":
        tilts = mrc.tilts_in_mdoc(read_text(beside[0]))
    else:
        tilts = open_array(str(beside[0]), "angles", views.shape[0]).whole().ravel()
    angles = None if tilts is None else Angles(str(beside[0] if beside else path), tilts, "degrees")
    return Raw(views, angles=angles, files=beside)
