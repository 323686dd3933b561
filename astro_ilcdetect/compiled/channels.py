"""Loading a block's pixels, counting the valid ones, and adding sources to its channels."""

import numpy as np

from .correlate import Terms
from .jit import kernel
from .profiles import add_terms, draw_line
from .sums import sum_taps
from .symmetric import dot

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
    bands: np.ndarray, valid: np.ndarray, mix: np.ndarray, out: np.ndarray, edge: int, rows: tuple[int, int]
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
def count_valid(valid: np.ndarray, half: tuple[int, int], y0: int, x0: int, stride: int, out: np.ndarray) -> None:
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


@kernel
def add_filtered(
    channels: np.ndarray,
    usable: np.ndarray,
    tables: np.ndarray,
    terms: Terms,
    chosen: np.ndarray,
    yx: np.ndarray,
    amplitudes: np.ndarray,
    stride: int,
    box: tuple[int, int, int, int],
) -> None:
    """Add what sources give in whole windows to a box (top, bottom, left, right) of the chosen planes' channels.

    ``tables`` are those of the planes' PSF, and ``yx`` are pixels counted from the lattice's first point.
    """
    n_scales, rank, longest = len(channels) // amplitudes.shape[1], tables.shape[1], terms.taps.shape[2]
    pixels = np.empty(tables.shape[-1] + 2 * longest + stride)
    lines = np.empty((rank, 2, len(pixels)))
    for source in range(len(yx)):
        for term in range(len(terms.owner)):
            half = tables.shape[-1] // 2 + max(terms.lengths[term, 0], terms.lengths[term, 1]) // 2
            y, x = yx[source, 0], yx[source, 1]
            top, bottom = max(int(np.ceil((y - half) / stride)), box[0]), min(int((y + half) // stride) + 1, box[1])
            left, right = max(int(np.ceil((x - half) / stride)), box[2]), min(int((x + half) // stride) + 1, box[3])
            if top >= bottom or left >= right:
                continue
            for axis in range(2):
                first, count = (left, right - left) if axis else (top, bottom - top)
                taps = terms.taps[term, axis, : terms.lengths[term, axis]]
                offset = first * stride - len(taps) // 2 - yx[source, axis]
                for own in range(rank):
                    draw_line(tables[axis, own], offset, pixels[: (count - 1) * stride + len(taps)])
                    for i in range(count):
                        lines[own, axis, i] = dot(taps, pixels[i * stride :])
            for plane in chosen:
                channel = channels[plane * n_scales + terms.owner[term]]
                add_terms(lines, rank, amplitudes[source, plane], usable, (top, bottom, left, right), channel)
