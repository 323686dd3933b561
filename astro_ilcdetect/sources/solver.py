"""The compiled fit of a group of neighbouring sources: sub-pixel positions, and an amplitude in every plane.

A source's kernels, moved to its position, and their derivatives must all find nothing in the residual. For the
paper's window these are the normal equations of a least-squares fit.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ..filters.design import Design, powers
from ..filters.jit import inlined, kernel
from ..filters.lanes import dot
from ..filters.loops import gather, sum_taps, sum_taps_twice
from ..filters.profiles import Profiles, draw_lines, outer
from ..filters.vectors import NARROW, fill, load, store, total

FREE, FIXED, REMOVED = range(3)

# Derivatives by x and y: the shape itself, its two shifts and its three second moments.
_BY_X, _BY_Y = (0, 1, 0, 2, 1, 0), (0, 0, 1, 0, 1, 2)
_MOST_STEPS = 20


class Kernels(NamedTuple):
    """A design as plain arrays. The axes of ``tapers`` and the half-sizes begin (PSF, scale, y or x)."""

    profiles: Profiles
    psf_of: np.ndarray
    tapers: np.ndarray
    taper_half: np.ndarray
    inner_half: np.ndarray
    powers: np.ndarray  #: the monomials that are fitted, then any that only serve to shift a taper
    fitted: int
    bend: np.ndarray  #: a Gaussian taper's share of its kernel, and its inverse variances along x and y
    sigma: float


class Members(NamedTuple):
    """One row for each source of each group. The fit overwrites ``xy`` and fills the rest from ``amplitudes`` on."""

    role: np.ndarray
    old_xy: np.ndarray  #: where it is now subtracted
    old_amplitudes: np.ndarray
    centre: np.ndarray  #: the (x, y) pixel on which its window is centred
    to_planes: np.ndarray  #: (plane, channel): turns channels into amplitudes
    pull: np.ndarray  #: the channel weights with which it is located
    tolerance: np.ndarray  #: in pixels
    xy: np.ndarray
    amplitudes: np.ndarray
    left: np.ndarray  #: (derivative, channel): what the kernels find in the residual
    response: np.ndarray  #: (derivative, derivative): what they would find of its own derivatives, under ``pull``
    joint: np.ndarray  #: the diagonal of the inverse of the group's response, for amplitude, x and y
    step: np.ndarray  #: the last step, in pixels


@lru_cache(maxsize=32)
def pack(design: Design) -> Kernels:
    """Turn a design into arrays."""
    half = np.array([[scale.half for scale in scales] for scales in design.scales])
    tapers = np.zeros((*half.shape, 2 * half.max() + 1))
    for psf, scale, axis in np.ndindex(half.shape):
        tapers[psf, scale, axis, : 2 * half[psf, scale, axis] + 1] = design.scales[psf][scale].taper[axis]
    inner = np.array([[scale.inner_half for scale in scales] for scales in design.scales])
    exponents, bend = powers(design.scales[0][0].degree), np.zeros((*half.shape[:2], 3))
    fitted = len(exponents)
    if not design.windowed:
        exponents = np.vstack([exponents, [(0, 2), (1, 1), (2, 0)]])
        for psf, index in np.ndindex(half.shape[:2]):
            scale = design.scales[psf][index]
            y, x = (-2 * np.log(taps[len(taps) // 2 + 1]) for taps in scale.taper)
            bend[psf, index] = scale.inner_image.sum() / np.outer(*scale.taper).sum(), x, y
    return Kernels(design.profiles, design.psf_of, tapers, half, inner, exponents, fitted, bend, design.sigma)


@kernel
def _shift_taper(bend: np.ndarray, unit: float, dx: float, dy: float, derivative: int, out: np.ndarray) -> None:
    """Find the x², xy and y² terms that move a Gaussian taper by (dx, dy), or their derivatives.

    The taper stays on the window's centre. Left there, it would let through the background's curvature, which
    the weights cancel between scales only as long as each kernel keeps its shape.
    """
    u, v, p, q = dx * bend[1], dy * bend[2], bend[1], bend[2]
    terms = (
        (u * u / 2, u * v, v * v / 2),
        (u * p, v * p, 0.0),
        (0.0, u * q, v * q),
        (p * p, 0.0, 0.0),
        (0.0, p * q, 0.0),
        (0.0, 0.0, q * q),
    )[derivative]
    for k in range(len(out)):
        out[k] = bend[0] * unit**2 * terms[k]


@kernel
def _inverse(matrix: np.ndarray) -> np.ndarray:
    out = np.eye(len(matrix))
    _eliminate(matrix.copy(), out)
    return out


@kernel
def _eliminate(matrix: np.ndarray, sides: np.ndarray) -> None:
    """Solve in place for each column of ``sides``. A singular matrix gives NaN or huge values, never an error."""
    n = len(matrix)
    for k in range(n):
        best = k
        for i in range(k, n):
            if abs(matrix[i, k]) > abs(matrix[best, k]):
                best = i
        for j in range(n if best != k else 0):
            matrix[k, j], matrix[best, j] = matrix[best, j], matrix[k, j]
        for j in range(sides.shape[1] if best != k else 0):
            sides[k, j], sides[best, j] = sides[best, j], sides[k, j]
        inverse = 1 / matrix[k, k]
        for i in range(n):
            share = matrix[i, k] * inverse
            if i != k and share != 0:
                for j in range(np.uint64(k), np.uint64(n)):
                    matrix[i, j] -= share * matrix[k, j]
                for j in range(sides.shape[1]):
                    sides[i, j] -= share * sides[k, j]
    for k in range(n):
        for j in range(sides.shape[1]):
            sides[k, j] /= matrix[k, k]


@kernel
def solve_each(matrices: np.ndarray, sides: np.ndarray) -> None:
    """Solve many small systems in place."""
    for index in range(len(matrices)):
        _eliminate(matrices[index], sides[index])


@inlined
def _down(
    image: np.ndarray,
    start: int,
    step: int,
    taps: np.ndarray,
    first: int,
    powers: int,
    ny: int,
    nx: int,
    out: np.ndarray,
) -> None:
    """Sum a box's columns with the y taps of the first few powers, from tap ``first``, into the rows of ``out``."""
    gap, length = out.shape[1], taps.shape[-1]
    for power in range(0, powers - 1, 2):
        at = power * length + first
        sum_taps_twice(out, power * gap, gap, image, start, step, taps, at, at + length, ny, nx)
    if powers % 2:
        sum_taps(out, (powers - 1) * gap, image, start, step, taps, (powers - 1) * length + first, ny, nx, False)


@kernel
def _background(
    planes: np.ndarray,
    kernels: Kernels,
    psf: int,
    scale: int,
    centre: np.ndarray,
    origin: tuple[float, float],
    sums: np.ndarray,
) -> np.ndarray:
    """Fill ``sums`` (plane, term) with the tapered moments of one window.

    Returns the Gram matrix of the monomials, with the block of those that are fitted inverted.
    """
    hy, hx = kernels.taper_half[psf, scale, 0], kernels.taper_half[psf, scale, 1]
    terms, order = len(kernels.powers), 2 * kernels.powers.max() + 1
    taps = np.empty((2, order, 2 * max(hy, hx) + 1))
    for axis, half in enumerate((hy, hx)):
        for i in range(2 * half + 1):
            taps[axis, 0, i] = kernels.tapers[psf, scale, axis, i]
            for power in range(1, order):
                offset = centre[1 - axis] - half + i - origin[axis]
                taps[axis, power, i] = taps[axis, power - 1, i] * offset / (3 * kernels.sigma)
    moments, line, gram = np.empty((order, order)), np.empty((order, 2 * hx + 1)), np.empty((terms, terms))
    for p in range(len(planes)):
        is_mask = p == len(planes) - 1
        if not is_mask and kernels.psf_of[p] != psf:
            continue
        start, wanted = (
            (p * planes.shape[1] + centre[1] - hy) * planes.shape[2] + centre[0] - hx,
            order if is_mask else order // 2 + 1,
        )
        _down(planes, start, planes.shape[2], taps, 0, wanted, 2 * hy + 1, 2 * hx + 1, line)
        for by_y in range(wanted):
            for by_x in range(wanted - by_y):
                moments[by_y, by_x] = dot(line[by_y], taps[1, by_x])
        for t in range(terms):
            by_y, by_x = kernels.powers[t, 0], kernels.powers[t, 1]
            if is_mask:
                for s in range(terms):
                    gram[t, s] = moments[by_y + kernels.powers[s, 0], by_x + kernels.powers[s, 1]]
            else:
                sums[p, t] = moments[by_y, by_x]
    inverse = _inverse(gram[: kernels.fitted, : kernels.fitted])
    for t in range(kernels.fitted):
        for s in range(kernels.fitted):
            gram[t, s] = inverse[t, s]
    return gram


#: Part of a patch: the start and stop of its rows, and of its columns, which are multiples of `NARROW`.
Area = tuple[int, int, int, int]


@kernel
def _area(x: float, y: float, hy: float, hx: float, ny: int, nx: int) -> Area:
    """Return the area that holds the pixels within some half-sizes of a position."""
    left, right = max(int(np.ceil(x - hx)), 0) & -NARROW, min((int(np.floor(x + hx)) + NARROW) & -NARROW, nx)
    top = max(int(np.ceil(y - hy)), 0)
    return top, max(min(int(np.floor(y + hy)) + 1, ny), top), left, max(right, left)


@inlined
def _shared(first: Area, second: Area) -> Area:
    return max(first[0], second[0]), min(first[1], second[1]), max(first[2], second[2]), min(first[3], second[3])


@kernel
def _draw(
    profiles: Profiles,
    index: int,
    x: float,
    y: float,
    area: Area,
    keep: tuple[int, int],
    mask: np.ndarray,
    out: np.ndarray,
) -> None:
    """Draw a shape and its derivatives, one in each image of ``out``, on an area's valid pixels in columns ``keep``."""
    (top, bottom, left, right), (count, ny, nx) = area, out.shape
    columns = draw_lines(profiles, index, 0, top - y, count // 3 + 1, bottom - top)
    rows = draw_lines(profiles, index, 1, left - x, count // 3 + 1, right - left)
    for i in range(right - left):
        if not keep[0] <= left + i <= keep[1]:
            rows[:, :, i] = 0.0
    for q in range(count):
        by_y, by_x = _BY_Y[q], _BY_X[q]
        for j in range(top, bottom):
            for i in range(left, right, NARROW):
                pixels = outer(columns, by_y, j - top, rows, by_x, i - left)
                store(out, (q * ny + j) * nx + i, pixels * load(mask, j * nx + i, NARROW))


@kernel
def _draw_psf(profiles: Profiles, psf: int, x: float, y: float, mask: np.ndarray, out: np.ndarray) -> Area:
    """Draw a source as `_draw` does, and return the area that it covers. The rest of ``out`` is not touched."""
    ny, nx = mask.shape
    area = _area(x, y, profiles.extents[psf, 0] + 1.0, profiles.extents[psf, 1] + 1.0, ny, nx)
    _draw(profiles, psf, x, y, area, (0, nx), mask, out)
    return area


@kernel
def _overlaps(inner: np.ndarray, images: np.ndarray, index: int, area: Area, out: np.ndarray) -> None:
    """Fill ``out[:, index]`` with the products, over an area, of one image with each of ``inner``, three at a time."""
    count, ny, nx = inner.shape
    for q in range(0, count, 3):
        first = second = third = fill(0.0, NARROW)
        for j in range(area[0], area[1]):
            for at in range(j * nx + area[2], j * nx + area[3], NARROW):
                pixels = load(images, index * ny * nx + at, NARROW)
                first += pixels * load(inner, q * ny * nx + at, NARROW)
                second += pixels * load(inner, (q + 1) * ny * nx + at, NARROW)
                third += pixels * load(inner, (q + 2) * ny * nx + at, NARROW)
        out[q, index], out[q + 1, index], out[q + 2, index] = total(first), total(second), total(third)


class _Patch(NamedTuple):
    """The pixels of a group, with its own sources put back."""

    top: int
    left: int
    pixels: np.ndarray  #: (plane, y, x); the last plane is the mask
    monomials: np.ndarray  #: (term, y, x)
    tapered: np.ndarray  #: (source, PSF, scale, y or x, power, pixel): the taper times each power
    inverse_gram: np.ndarray  #: (source, PSF, scale, term, term)
    moments: np.ndarray  #: (source, scale, plane, term), over the whole window


@kernel
def _cut(planes: np.ndarray, kernels: Kernels, members: Members, first: int, last: int, n: int) -> _Patch:
    """Cut out the patch of members ``first`` to ``last``, of which the first ``n`` are fitted."""
    n_planes, terms = len(planes) - 1, len(kernels.powers)
    n_psfs, n_scales = kernels.taper_half.shape[:2]
    bounds = np.empty((2, 2), np.int64)
    for axis in range(2):
        reach = max(kernels.profiles.extents[:n_psfs, axis].max() + 1, kernels.inner_half[:, :, axis].max())
        reach, centres = min(reach, kernels.taper_half[:, :, axis].max()), members.centre[first:last, 1 - axis]
        bounds[axis, 0] = max(centres.min() - reach, 0)
        bounds[axis, 1] = min(centres.max() + reach + 1, planes.shape[1 + axis])
    top, left, ny, columns = bounds[0, 0], bounds[1, 0], bounds[0, 1] - bounds[0, 0], bounds[1, 1] - bounds[1, 0]
    nx, (_, height, width) = (columns + NARROW - 1) & -NARROW, planes.shape
    pixels, monomials = np.empty((n_planes + 1, ny, nx)), np.empty((kernels.fitted, ny, nx))
    for p in range(n_planes + 1):
        gather(planes, (p * height + top) * width + left, width, ny, columns, pixels, p * ny * nx, nx)
    mask, along_x = pixels[n_planes], np.empty(nx)
    for t in range(kernels.fitted):
        for i in range(nx):
            along_x[i] = ((i - nx / 2) / (3 * kernels.sigma)) ** kernels.powers[t, 1]
        for j in range(ny):
            along_y = ((j - ny / 2) / (3 * kernels.sigma)) ** kernels.powers[t, 0]
            for i in range(0, nx, NARROW):
                store(monomials, (t * ny + j) * nx + i, along_y * load(along_x, i, NARROW))
    tapered, inverse_gram = (
        np.zeros((n, n_psfs, n_scales, 2, kernels.powers.max() + 1, max(ny, nx))),
        np.empty((n, n_psfs, n_scales, terms, terms)),
    )
    moments, shape = np.empty((n, n_scales, n_planes, terms)), np.empty((1, ny, nx))
    for s in range(n):
        centre = members.centre[first + s]
        for psf in range(n_psfs):
            for scale in range(n_scales):
                origin = top + ny / 2, left + nx / 2
                inverse = _background(planes, kernels, psf, scale, centre, origin, moments[s, scale])
                for t in range(terms * terms):
                    inverse_gram[s, psf, scale, t // terms, t % terms] = inverse[t // terms, t % terms]
                for axis, (start, size) in enumerate(((top, ny), (left, nx))):
                    half = kernels.taper_half[psf, scale, axis]
                    low = centre[1 - axis] - half - start
                    for i in range(max(low, 0), min(low + 2 * half + 1, size)):
                        value = kernels.tapers[psf, scale, axis, i - low]
                        for power in range(tapered.shape[4]):
                            tapered[s, psf, scale, axis, power, i] = value
                            value *= (i - size / 2) / (3 * kernels.sigma)
    lines, own = np.empty((4, nx)), np.empty((1, terms))
    for m in range(first, last):
        for psf in range(n_psfs if members.old_amplitudes[m].any() else 0):
            area = _draw_psf(
                kernels.profiles, psf, members.old_xy[m, 0] - left, members.old_xy[m, 1] - top, mask, shape
            )
            for p in range(n_planes):
                amplitude = members.old_amplitudes[m, p]
                for j in range(area[0], area[1] if kernels.psf_of[p] == psf else 0):
                    for at in range(j * nx + area[2], j * nx + area[3], NARROW):
                        to = p * ny * nx + at
                        store(pixels, to, load(pixels, to, NARROW) + amplitude * load(shape, at, NARROW))
            for s in range(n):
                cx, cy = members.centre[first + s, 0] - left, members.centre[first + s, 1] - top
                for scale in range(n_scales):
                    window = _area(cx, cy, kernels.taper_half[psf, scale, 0], kernels.taper_half[psf, scale, 1], ny, nx)
                    _moments(shape, 0, _shared(area, window), tapered[s, psf, scale], kernels.powers, lines, own)
                    for t in range(terms):
                        for p in range(n_planes):
                            if kernels.psf_of[p] == psf:
                                moments[s, scale, p, t] += members.old_amplitudes[m, p] * own[0, t]
    return _Patch(top, left, pixels, monomials, tapered, inverse_gram, moments)


@kernel
def _moments(
    images: np.ndarray, index: int, area: Area, taps: np.ndarray, powers: np.ndarray, lines: np.ndarray, out: np.ndarray
) -> None:
    """Fill ``out[index]`` with the sums of an image times the taper times each monomial, over an area."""
    (top, bottom, left, right), (_, ny, nx) = area, images.shape
    size = right - left if top < bottom else 0
    if size > 0:
        _down(images, (index * ny + top) * nx + left, nx, taps, top, taps.shape[1], bottom - top, size, lines)
    for term in range(len(powers)):
        sums, line, along_x = fill(0.0, NARROW), powers[term, 0] * nx, (taps.shape[1] + powers[term, 1]) * taps.shape[2]
        for x in range(0, size, NARROW):
            sums += load(lines, line + x, NARROW) * load(taps, along_x + left + x, NARROW)
        out[index, term] = total(sums)


@kernel
def _look(
    patch: _Patch, kernels: Kernels, members: Members, first: int, n: int, derivatives: int
) -> tuple[np.ndarray, np.ndarray]:
    """Apply every source's kernels at its present position.

    Returns what they find in the data, (source, derivative, channel), and in each source's shape,
    (source, derivative, channel, other source, its derivative). Channels have unit response to their own source.
    """
    n_planes, terms, fitted, (_, ny, nx) = (
        len(patch.pixels) - 1,
        len(kernels.powers),
        kernels.fitted,
        patch.pixels.shape,
    )
    n_psfs, n_scales = kernels.taper_half.shape[:2]
    mask, count = patch.pixels[n_planes], n * derivatives
    seen = np.empty((n, derivatives, n_planes * n_scales))
    cross = np.zeros((n, derivatives, n_planes * n_scales, n, derivatives))
    shapes, inner = np.empty((count, ny, nx)), np.empty((derivatives, ny, nx))
    moments, share, lines = np.zeros((count, terms)), np.empty(terms), np.empty((4, nx))
    in_shapes, in_data = np.zeros((derivatives, count)), np.empty((derivatives, n_planes))
    in_monomials, xy = (
        np.empty((derivatives, fitted)),
        members.xy[first : first + n] - np.array((patch.left, patch.top)),
    )
    for psf in range(n_psfs):
        areas = [
            _draw_psf(kernels.profiles, psf, xy[s, 0], xy[s, 1], mask, shapes[s * derivatives : (s + 1) * derivatives])
            for s in range(n)
        ]
        for s in range(n):
            cx, cy = members.centre[first + s, 0] - patch.left, members.centre[first + s, 1] - patch.top
            x, y = xy[s, 0], xy[s, 1]
            for scale in range(n_scales):
                window = _area(cx, cy, kernels.taper_half[psf, scale, 0], kernels.taper_half[psf, scale, 1], ny, nx)
                hy, hx = kernels.inner_half[psf, scale, 0], kernels.inner_half[psf, scale, 1]
                core, index = _area(cx, cy, hy, hx, ny, nx), n_psfs + psf * n_scales + scale
                _draw(kernels.profiles, index, x, y, core, (cx - hx, cx + hx), mask, inner)
                taps, gram, background = (
                    patch.tapered[s, psf, scale],
                    patch.inverse_gram[s, psf, scale],
                    patch.moments[s, scale],
                )
                for other in range(n):
                    # Only a source's own second derivatives are ever needed.
                    for t in range(other * derivatives, other * derivatives + (derivatives if other == s else 3)):
                        _moments(shapes, t, _shared(areas[other], window), taps, kernels.powers, lines, moments)
                        _overlaps(inner, shapes, t, _shared(areas[other], core), in_shapes)
                for k in range(fitted):
                    _overlaps(inner, patch.monomials, k, core, in_monomials)
                for p in range(n_planes):
                    if kernels.psf_of[p] == psf:
                        _overlaps(inner, patch.pixels, p, core, in_data)
                for q in range(derivatives):
                    _shift_taper(kernels.bend[psf, scale], 3 * kernels.sigma, x - cx, y - cy, q, share[fitted:])
                    for k in range(fitted):
                        for t in range(fitted, terms):
                            in_monomials[q, k] -= share[t] * gram[k, t]
                    for k in range(fitted):
                        share[k] = 0.0
                        for t in range(fitted):
                            share[k] += in_monomials[q, t] * gram[k, t]
                    for t in range(terms):
                        for k in range(count):
                            in_shapes[q, k] -= share[t] * moments[k, t]
                        for p in range(n_planes):
                            in_data[q, p] -= share[t] * background[p, t]
                    unit = 1 / in_shapes[0, s * derivatives]
                    for p in range(n_planes):
                        if kernels.psf_of[p] == psf:
                            seen[s, q, p * n_scales + scale] = unit * in_data[q, p]
                            for other in range(n):
                                for r in range(derivatives if other == s else 3):
                                    cross[s, q, p * n_scales + scale, other, r] = (
                                        unit * in_shapes[q, other * derivatives + r]
                                    )
    return seen, cross


@kernel
def _solve(seen: np.ndarray, cross: np.ndarray, members: Members, first: int, move: bool) -> np.ndarray:
    """Return new (amplitudes, shift in x, shift in y) for each source, linearised about the present ones."""
    n, _, channels = seen.shape
    n_planes = members.amplitudes.shape[1]
    size = n_planes + 2
    matrix, sides = np.zeros((n * size, n * size)), np.zeros((n * size, 1))
    for s in range(n):
        for equation in range(size):
            row, q = s * size + equation, max(equation - n_planes + 1, 0)
            if q and not (move and members.role[first + s] == FREE):
                matrix[row, row] = 1.0
                continue
            matrix[row, row] = q == 0
            for c in range(channels):
                weight = members.pull[first + s, c] if q else members.to_planes[first + s, equation, c]
                p = c * n_planes // channels
                sides[row, 0] += weight * seen[s, q, c]
                for t in range(n):
                    if q or t != s:
                        matrix[row, t * size + p] += weight * cross[s, q, c, t, 0]
                    for axis in range(2 if move and members.role[first + t] == FREE else 0):
                        shift = cross[s, q, c, t, 1 + axis] * members.amplitudes[first + t, p]
                        matrix[row, t * size + n_planes + axis] += weight * shift
    _eliminate(matrix, sides)
    return sides.reshape(n, size)


@kernel
def _report(seen: np.ndarray, cross: np.ndarray, members: Members, first: int) -> None:
    n, derivatives, channels = seen.shape
    n_planes = members.amplitudes.shape[1]
    joint = np.zeros((3 * n, 3 * n))
    for s in range(n):
        m = first + s
        for q in range(derivatives):
            for c in range(channels):
                p, value = c * n_planes // channels, seen[s, q, c]
                signal = members.pull[m, c] * members.amplitudes[m, p]
                for t in range(n):
                    value -= cross[s, q, c, t, 0] * members.amplitudes[first + t, p]
                    for r in range(3 if q < 3 else 0):
                        joint[3 * s + q, 3 * t + r] += signal * cross[s, q, c, t, r]
                members.left[m, q, c] = value
                for r in range(derivatives):
                    members.response[m, q, r] += signal * cross[s, q, c, s, r]
    for k in range(3 * n):
        if k % 3 and members.role[first + k // 3] != FREE:
            joint[k, :] = joint[:, k] = 0.0
            joint[k, k] = 1.0
    inverse = _inverse(joint)
    for k in range(3 * n):
        members.joint[first + k // 3, k % 3] = inverse[k, k]


@kernel
def fit_groups(planes: np.ndarray, kernels: Kernels, members: Members, starts: np.ndarray) -> None:
    """Fit each group of rows ``starts[i]:starts[i + 1]``, in which `REMOVED` members come last."""
    n_planes = len(planes) - 1
    for group in range(len(starts) - 1):
        first, last = starts[group], starts[group + 1]
        n = int(np.sum(members.role[first:last] != REMOVED))
        patch = _cut(planes, kernels, members, first, last, n)
        previous, damping = np.zeros((n, 2)), 1.0
        settled = not np.any(members.role[first:last] == FREE)
        for attempt in range(_MOST_STEPS + 1):
            final = settled or attempt == _MOST_STEPS
            seen, cross = _look(patch, kernels, members, first, n, 6 if final else 3)
            solution = _solve(seen, cross, members, first, False)
            for s in range(n):
                for p in range(n_planes):
                    members.amplitudes[first + s, p] = solution[s, p]
            if final:
                _report(seen, cross, members, first)
                break
            solution, settled, overshot = _solve(seen, cross, members, first, True), True, False
            for s in range(n):
                dx, dy = solution[s, n_planes], solution[s, n_planes + 1]
                length = members.step[first + s] = np.hypot(dx, dy)
                if not 0 < length < np.inf:
                    continue
                settled &= length < members.tolerance[first + s]
                overshot |= dx * previous[s, 0] + dy * previous[s, 1] < -0.7 * dot(previous[s], previous[s])
                for axis, shift in enumerate((dx, dy)):
                    previous[s, axis] = shift
                    moved = members.xy[first + s, axis] + damping * shift * min(1.0, 0.5 * kernels.sigma / length)
                    centre, leash = members.centre[first + s, axis], 1.5 * kernels.sigma + 0.5
                    members.xy[first + s, axis] = min(max(moved, centre - leash), centre + leash)
            damping = max(damping * (0.6 if overshot else 1.0), 0.2)
