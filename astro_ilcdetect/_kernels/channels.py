"""Loading a block's pixels, counting the valid ones, and adding sources to its channels."""

import numpy as np

from ..pieces import Bounds
from .correlate import Terms
from .jit import helper, kernel
from .profiles import draw_line
from .simd import fill, like, load, load_some, prefetch, store_some
from .sums import sum_taps

_LANES = 16
_AHEAD = 6  # rows: a source's are far apart in memory, so they are asked for this early

#: Values beyond this mark missing data, as HEALPix's UNSEEN does.
SENTINEL = 1e29


@kernel
def clear_invalid(band: np.ndarray, valid: np.ndarray) -> tuple[int, int]:
    """Clear ``valid`` at NaN, infinity and sentinels. Count the valid pixels, and their zeros."""
    count = zeros = 0
    for y in range(band.shape[0]):
        for x in range(band.shape[1]):
            good = valid[y, x] & (abs(band[y, x]) < SENTINEL)
            valid[y, x] = good
            count += good
            zeros += good & (band[y, x] == 0)
    return count, zeros


@kernel
def load_planes(
    bands: np.ndarray,
    valid: np.ndarray,
    mix: np.ndarray,
    out: np.ndarray,
    edge: int,
    rows: tuple[int, int],
) -> None:
    """Write some rows of ``mix @ bands``, zero where not valid, and of the mask itself, inside a border.

    An empty ``mix`` leaves the bands as they are.
    """
    count, _, nx = bands.shape
    mixed, lines = len(mix) > 0, np.empty((count, nx))
    for y in range(rows[0], rows[1]):
        keep, mask = valid[y], out[count, edge + y, edge:]
        for x in range(nx):
            mask[x] = keep[x]
        for band in range(count):
            values, line = bands[band, y], lines[band] if mixed else out[band, edge + y, edge:]
            for x in range(nx):
                value = values[x]
                line[x] = value if keep[x] else 0.0
        for p in range(count if mixed else 0):
            sum_taps(out[p, edge + y, edge : edge + nx], lines, 0, nx, mix[p], False)


@kernel
def count_valid(
    valid: np.ndarray, half: tuple[int, int], y0: int, x0: int, stride: int, out: np.ndarray
) -> None:
    """Count the valid pixels in the window around each point. Sums of ones are exact, so these may run."""
    ny, nx = out.shape
    width, left = (nx - 1) * stride + 2 * half[1] + 1, np.uint64(x0 - half[1])
    columns, running = np.zeros(width), np.zeros(width + 1)
    top = bottom = y0 - half[0]
    for y in range(ny):
        centre = y0 + y * stride
        while bottom <= centre + half[0]:
            for x in range(np.uint64(width)):
                columns[x] += valid[bottom, left + x]
            bottom += 1
        while top < centre - half[0]:
            for x in range(np.uint64(width)):
                columns[x] -= valid[top, left + x]
            top += 1
        total = 0.0
        for x in range(width):
            total += columns[x]
        if total == width * (2 * half[0] + 1):
            for x in range(nx):
                out[y, x] = (2 * half[0] + 1) * (2 * half[1] + 1)
            continue
        for x in range(width):
            running[x + 1] = running[x] + columns[x]
        for x in range(nx):
            out[y, x] = running[x * stride + 2 * half[1] + 1] - running[x * stride]


@helper
def _filtered_profile(
    table: np.ndarray,
    taps: np.ndarray,
    offset: float,
    stride: int,
    room: np.ndarray,
    out: np.ndarray,
) -> None:
    """Filter one axis of one term of a PSF, at points ``stride`` apart from an offset from its centre."""
    size = (len(out) - 1) * stride + 1
    draw_line(table, offset - len(taps) // 2, room[0, : size + len(taps)])
    sum_taps(room[1, :size], room, 0, 1, taps, False)
    for i in range(len(out)):
        out[i] = room[1, np.uint64(i * stride)]


@helper
def _add_products(
    down: np.ndarray, across: np.ndarray, amplitude: float, box: Bounds, out: np.ndarray
) -> None:
    """Add separable terms, given as (term, y) and (term, x), to a box of a map."""
    (top, bottom, left, right), width = box, out.shape[1]
    for j in range(bottom - top):
        for i in range(0, right - left, _LANES):
            at, count = (top + j) * width + left + i, right - left - i
            prefetch(out, at + _AHEAD * width, _LANES)
            sums = like(out, fill(0.0, _LANES))
            for term in range(len(down)):
                sums += down[term, j] * load(across, term * across.shape[1] + i, _LANES)
            store_some(out, at, load_some(out, at, _LANES, count) + amplitude * sums, count)


@kernel
def add_filtered(
    channels: np.ndarray,
    tables: np.ndarray,
    terms: Terms,
    chosen: np.ndarray,
    yx: np.ndarray,
    amplitudes: np.ndarray,
    stride: int,
    box: Bounds,
) -> None:
    """Add what sources give in whole windows to a box of the chosen planes' channels.

    ``tables`` are those of the planes' PSF, and ``yx`` are pixels counted from the lattice's first point.
    """
    n_scales, rank, longest = (
        len(channels) // amplitudes.shape[1],
        tables.shape[1],
        terms.taps.shape[2],
    )
    room = np.zeros((2, tables.shape[-1] + 2 * longest + stride + _LANES))
    lines = np.zeros((2, len(terms.owner) * rank, room.shape[1]), channels.dtype)
    for scale in range(n_scales):
        half = 0
        for term in range(len(terms.owner)):
            if terms.owner[term] == scale:
                half = max(half, terms.lengths[term, 0] // 2, terms.lengths[term, 1] // 2)
        half += tables.shape[-1] // 2
        for source in range(len(yx)):
            y, x = yx[source, 0], yx[source, 1]
            top, bottom = (
                max(int(np.ceil((y - half) / stride)), box[0]),
                min(int((y + half) // stride) + 1, box[1]),
            )
            left, right = (
                max(int(np.ceil((x - half) / stride)), box[2]),
                min(int((x + half) // stride) + 1, box[3]),
            )
            if top >= bottom or left >= right:
                continue
            count = 0
            for term in range(len(terms.owner)):
                for own in range(rank if terms.owner[term] == scale else 0):
                    for axis in range(2):
                        first, last = (left, right) if axis else (top, bottom)
                        taps, line = (
                            terms.taps[term, axis, : terms.lengths[term, axis]],
                            lines[axis, count],
                        )
                        offset = first * stride - yx[source, axis]
                        _filtered_profile(
                            tables[axis, own], taps, offset, stride, room, line[: last - first]
                        )
                    count += 1
            for plane in chosen:
                channel, place = channels[plane * n_scales + scale], (top, bottom, left, right)
                _add_products(
                    lines[0, :count], lines[1, :count], amplitudes[source, plane], place, channel
                )
