"""DeltaVision files, through mrc. They grew out of MRC, with channels, time, and lengths in micrometres."""

import math
from dataclasses import replace
from pathlib import Path

from mpibreg.errors import optional
from mpibreg.formats import images
from mpibreg.formats.coordinates import Coordinates
from mpibreg.formats.stored import Stored

_HEADER = 1024  # bytes


def is_deltavision(head: bytes) -> bool:
    return head[96:98] in (b"\xa0\xc0", b"\xc0\xa0") and b"\0" in head[:12]


def read_deltavision(path: Path, part: str | None) -> Stored:
    with optional("mrc", "formats", f"Reading {path}").DVFile(path) as file:
        header, sizes = file.hdr, file.sizes
        whole = images.mapped(path, file.shape, file.dtype, _HEADER + header.ext_hdr_len)
        times = []
        if file.ext_hdr and header.n_floats > 1:
            stride = math.prod(file.shape[file.axes.index("T") + 1 : -2])
            times = [file.ext_hdr.frame(stride * step).timeStampSeconds for step in range(sizes["T"])]
    waves = [getattr(header, f"wave{number}", 0) for number in range(1, sizes["C"] + 1)]
    coordinates = Coordinates(
        channels=tuple(f"{wave} nm" if wave > 0 else "" for wave in waves), interval=images.typical_step(times)
    ).with_lengths({"Z": header.dz, "Y": header.dy, "X": header.dx})
    image, axes = images.squeezed(whole, "".join(sizes))
    return images.described(image, replace(coordinates, axes=axes), part, [])
