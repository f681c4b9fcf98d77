"""The loops of the shear projector. `shear` describes the method."""

from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba.core import cgutils
from numba.extending import intrinsic

from mpibreg.arrays import Array
from mpibreg.loops import compiled

RUN = 32
"""Neighbouring entries that are summed together. They fill a few vector registers on any processor."""
BAND = 64
"""Lines of the image that are taken together, so that they stay in the second cache for all views of a group."""
GAP = BAND + RUN + 8
"""Zeros between the lines of a band. No run that belongs to one of them reaches further out of another."""
_TILE = 8  # the side of the squares that are transposed in registers
_INDEX = ir.IntType(64)
_intrinsic: Any = intrinsic  # its functions are called without their first argument


def _pointer(context: Any, builder: Any, kind: Any, array: Any, index: Any, width: int) -> Any:
    data = context.make_array(kind)(context, builder, array).data
    return builder.bitcast(builder.gep(data, [index]), ir.VectorType(ir.FloatType(), width).as_pointer())


@_intrinsic
def _add_runs(_: Any, target: Any, at: Any, source: Any, shift: Any, starts: Any, first: Any, last: Any) -> Any:
    """Add to the run of `target` that begins `at` the runs of `source` that begin at `starts[first:last] + shift`.

    It is written in LLVM's terms, since Numba would not keep the sum in registers.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        own = _pointer(context, builder, target, arguments[0], arguments[1], RUN)
        total = cgutils.alloca_once_value(builder, builder.load(own, align=4))
        places = context.make_array(starts)(context, builder, arguments[4]).data
        with cgutils.for_range_slice(builder, arguments[5], arguments[6], _INDEX(1)) as (k, _):
            start = builder.add(builder.load(builder.gep(places, [k])), arguments[3])
            run = builder.load(_pointer(context, builder, source, arguments[2], start, RUN), align=4)
            builder.store(builder.fadd(builder.load(total), run), total)
        builder.store(builder.load(total), own, align=4)
        return context.get_dummy_value()

    return numba.void(target, numba.int64, source, numba.int64, starts, numba.int64, numba.int64), generate


@_intrinsic
def _add_tile(_: Any, target: Any, at: Any, pitch: Any, source: Any, start: Any, source_pitch: Any) -> Any:
    """Add the transpose of a square of `source` to a square of `target`."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        def line(kind: Any, place: Any, number: int) -> Any:
            array, corner, step = place
            index = builder.add(corner, builder.mul(step, _INDEX(number)))
            return _pointer(context, builder, kind, array, index, _TILE)

        lines = [builder.load(line(source, arguments[3:], i), align=4) for i in range(_TILE)]
        for size in (1, 2, 4):  # swap the blocks of this size that lie across the diagonal
            low = [j + (_TILE - size) * bool(j & size) for j in range(_TILE)]
            masks = [ir.VectorType(ir.IntType(32), _TILE)([j + more for j in low]) for more in (0, size)]
            lines = [
                builder.shuffle_vector(lines[i & ~size], lines[i | size], masks[bool(i & size)]) for i in range(_TILE)
            ]
        for i, values in enumerate(lines):
            own = line(target, arguments[:3], i)
            builder.store(builder.fadd(builder.load(own, align=4), values), own, align=4)
        return context.get_dummy_value()

    return numba.void(target, numba.int64, numba.int64, source, numba.int64, numba.int64), generate


@compiled()
def _add_block(target: Array, at: int, source: Array, start: int, rows: int, columns: int, turned: bool) -> None:
    """Add a block of `source`, transposed if `turned`, to a block of `target`. Their corners are flat indices."""
    pitch, source_pitch, flat, flat_source = target.shape[1], source.shape[1], target.ravel(), source.ravel()
    if not turned:
        for i in range(rows):
            own, other = flat[at + i * pitch :], flat_source[start + i * source_pitch :]
            for j in range(np.uint64(columns)):
                own[j] += other[j]
        return
    tall, wide = rows - rows % _TILE, columns - columns % _TILE
    for i in range(0, tall, _TILE):
        for j in range(0, wide, _TILE):
            _add_tile(flat, at + i * pitch + j, pitch, flat_source, start + j * source_pitch + i, source_pitch)
    for i in range(rows):
        for j in range(wide if i < tall else 0, columns):
            flat[at + i * pitch + j] += flat_source[start + j * source_pitch + i]


@compiled()
def _clear_outside(band: Array, spans: Array, top: int, lines: int, side: int) -> None:
    for line in range(lines):
        band[line, GAP : GAP + spans[top + line, 0]] = 0
        band[line, GAP + spans[top + line, 1] : GAP + side] = 0


@compiled("contract")
def _locate(along: float, origin: float, used: int, places: Array, parts: Array) -> None:
    """For each entry of a table: the first of the three bins that its phases touch, and how far past that it lies."""
    for i in range(np.uint64(used)):
        position = origin + min(along, 0.0) + along * np.int32(i)
        places[i] = np.int32(position)
        parts[i] = position - np.int32(position)


@compiled("contract", inline=True)
def _beyond(position: np.float32, edge: float, steepness: np.float32) -> np.float32:
    """The part of a pixel's box that lies beyond the edge between two bins."""
    return min(max((position - np.float32(edge)) * steepness + np.float32(0.5), np.float32(0)), np.float32(1))


@compiled("contract")
def _resample(
    forward: bool, tables: Array, bins: Array, view: Array, offsets: Array, places: Array, room: Array
) -> None:
    """Add one view's tables to its bins, or fill the tables from the bins."""
    along, used = view[0], np.uint64(view[2])
    parts, first, second, third, steepness = room[0], room[1], room[2], room[3], np.float32(1 / abs(along))
    _locate(along, view[1], used, places, parts)
    if forward:
        room[1:] = 0
    else:
        for i in range(used):
            at = places[i]
            low, middle, high = bins[at], bins[at + np.uint32(1)], bins[at + np.uint32(2)]
            first[i], second[i], third[i] = low, middle - low, high - middle
    for phase in range(len(tables)):
        table, offset = tables[phase], np.float32(along * offsets[phase] - min(along, 0.0))
        if forward:
            for i in range(used):
                value, position = table[i], parts[i] + offset
                first[i] += value
                second[i] += value * _beyond(position, 0.5, steepness)
                third[i] += value * _beyond(position, 1.5, steepness)
        else:
            for i in range(used):
                position = parts[i] + offset
                rise = second[i] * _beyond(position, 0.5, steepness) + third[i] * _beyond(position, 1.5, steepness)
                table[i] = first[i] + rise
    if forward:
        for i in range(used):
            at = places[i]
            bins[at] += first[i] - second[i]
            bins[at + np.uint32(1)] += second[i] - third[i]
            bins[at + np.uint32(2)] += third[i]


@compiled()
def _sort_lines(phases: Array, shifts: Array, spans: Array, pitch: int, starts: Array, groups: Array) -> None:
    """Group the lines of a band by phase. A group has its range in `starts`, and the range of its table."""
    groups[:, :3], groups[:, 3] = 0, -1
    for line in range(len(phases)):
        group, low, high = groups[phases[line]], spans[line, 0] + shifts[line], spans[line, 1] + shifts[line]
        group[2], group[3] = min(group[2], low) if group[1] else low, max(group[3], high)
        group[1] += 1
    filled = 0
    for phase in range(len(groups)):
        groups[phase, 0], groups[phase, 1], filled = filled, filled, filled + groups[phase, 1]
    for line in range(len(phases)):
        starts[groups[phases[line], 1]] = line * pitch + GAP - shifts[line]
        groups[phases[line], 1] += 1


@compiled()
def project(
    forward: bool, volume: Array, sinogram: Array, rows: Array, views: Array, turned: bool, box: tuple, plan: tuple
) -> None:
    """Set `rows` of the sinogram, which are these `views`, from the volume; or add their back projection to it.

    `box` has the range of the slices, and that of the lines.
    """
    geometry, offsets, phases, shifts, spans, length, padded = plan
    side, bins, count, pitch = volume.shape[1], sinogram.shape[2], offsets.shape[1], volume.shape[1] + GAP
    band, tables = np.zeros((BAND + 1, pitch), np.float32), np.zeros((len(views), count, length), np.float32)
    detector, room = np.zeros(padded, np.float32), np.zeros((4, length), np.float32)
    places, starts = np.zeros(length, np.uint32), np.zeros(BAND * len(views), np.int64)
    groups, number, reach = np.zeros((count, 4), np.int64), len(views), (padded - bins) // 2
    for z in range(box[0], box[1]):
        image = volume[z]
        for v in range(0 if forward else number):
            measured, seen = sinogram[rows[v], z], detector[reach:]
            for i in range(np.uint64(bins)):
                seen[i] = measured[i]
            _resample(False, tables[v], detector, geometry[views[v]], offsets[views[v]], places, room)
        for top in range(box[2], box[3], BAND):
            lines, corner = min(BAND, box[3] - top), top if turned else top * side
            band[:] = 0
            if forward:
                _add_block(band, GAP, image, corner, lines, side, turned)
                _clear_outside(band, spans, top, lines, side)
                for v in range(number):
                    own_phases, own_shifts = phases[views[v], top : top + lines], shifts[views[v], top:]
                    _sort_lines(own_phases, own_shifts, spans[top:], pitch, starts, groups)
                    for phase in range(count):
                        first, last, table = groups[phase, 0], groups[phase, 1], (v * count + phase) * length
                        for i in range(groups[phase, 2] & -8, groups[phase, 3], RUN):
                            _add_runs(tables, table + i, band, i, starts, first, last)
                continue
            for v in range(number):
                own_phases, own_shifts = phases[views[v], top : top + lines], shifts[views[v], top:]
                for line in range(lines):
                    starts[line * number + v] = (v * count + own_phases[line]) * length + own_shifts[line]
            for j in range(0, side, RUN):
                for line in range(lines):
                    if j + RUN > spans[top + line, 0] and j < spans[top + line, 1]:
                        _add_runs(band, line * pitch + GAP + j, tables, j, starts, line * number, (line + 1) * number)
            _clear_outside(band, spans, top, lines, side)
            _add_block(image, corner, band, GAP, side if turned else lines, lines if turned else side, turned)
        for v in range(number if forward else 0):
            detector[:] = 0
            _resample(True, tables[v], detector, geometry[views[v]], offsets[views[v]], places, room)
            measured, seen = sinogram[rows[v], z], detector[reach:]
            for i in range(np.uint64(bins)):
                measured[i] = seen[i]
            tables[v] = 0
