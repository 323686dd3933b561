"""The pixels around a group of sources, and what each source's kernels find in them."""

from typing import NamedTuple

import numpy as np

from .elimination import invert
from .fit_stamps import draw, draw_psf, make_area, overlaps, shared, sum_down, tapered_moments
from .jit import kernel
from .profiles import Profiles
from .simd import NARROW, load, store
from .sums import gather
from .symmetric import dot


class FilterArrays(NamedTuple):
    """The filters as plain arrays. The axes of ``tapers`` and the half-sizes begin (PSF, scale, y or x)."""

    profiles: Profiles
    psf_of: np.ndarray
    tapers: np.ndarray
    taper_half: np.ndarray
    inner_half: np.ndarray
    powers: np.ndarray  #: the monomials that are fitted, then any that only serve to shift a taper
    fitted: int
    bend: np.ndarray  #: a Gaussian taper's share of its kernel, and its inverse variances along x and y
    sigma: float


class GroupArrays(NamedTuple):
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


@kernel
def _background(
    planes: np.ndarray,
    kernels: FilterArrays,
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
        start = (p * planes.shape[1] + centre[1] - hy) * planes.shape[2] + centre[0] - hx
        wanted = order if is_mask else order // 2 + 1
        sum_down(planes, start, planes.shape[2], taps, 0, wanted, 2 * hy + 1, 2 * hx + 1, line)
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
    inverse = invert(gram[: kernels.fitted, : kernels.fitted])
    for t in range(kernels.fitted):
        for s in range(kernels.fitted):
            gram[t, s] = inverse[t, s]
    return gram


class Patch(NamedTuple):
    """The pixels of a group, with its own sources put back."""

    top: int
    left: int
    pixels: np.ndarray  #: (plane, y, x); the last plane is the mask
    monomials: np.ndarray  #: (term, y, x)
    tapered: np.ndarray  #: (source, PSF, scale, y or x, power, pixel): the taper times each power
    inverse_gram: np.ndarray  #: (source, PSF, scale, term, term)
    moments: np.ndarray  #: (source, scale, plane, term), over the whole window


@kernel
def cut(planes: np.ndarray, kernels: FilterArrays, members: GroupArrays, first: int, last: int, n: int) -> Patch:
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
    tapered = np.zeros((n, n_psfs, n_scales, 2, kernels.powers.max() + 1, max(ny, nx)))
    inverse_gram = np.empty((n, n_psfs, n_scales, terms, terms))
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
            area = draw_psf(kernels.profiles, psf, members.old_xy[m, 0] - left, members.old_xy[m, 1] - top, mask, shape)
            for p in range(n_planes):
                amplitude = members.old_amplitudes[m, p]
                for j in range(area[0], area[1] if kernels.psf_of[p] == psf else 0):
                    for at in range(j * nx + area[2], j * nx + area[3], NARROW):
                        to = p * ny * nx + at
                        store(pixels, to, load(pixels, to, NARROW) + amplitude * load(shape, at, NARROW))
            for s in range(n):
                cx, cy = members.centre[first + s, 0] - left, members.centre[first + s, 1] - top
                for scale in range(n_scales):
                    window = make_area(
                        cx, cy, kernels.taper_half[psf, scale, 0], kernels.taper_half[psf, scale, 1], ny, nx
                    )
                    tapered_moments(shape, 0, shared(area, window), tapered[s, psf, scale], kernels.powers, lines, own)
                    for t in range(terms):
                        for p in range(n_planes):
                            if kernels.psf_of[p] == psf:
                                moments[s, scale, p, t] += members.old_amplitudes[m, p] * own[0, t]
    return Patch(top, left, pixels, monomials, tapered, inverse_gram, moments)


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
def look(
    patch: Patch, kernels: FilterArrays, members: GroupArrays, first: int, n: int, derivatives: int
) -> tuple[np.ndarray, np.ndarray]:
    """Apply every source's kernels at its present position.

    Returns what they find in the data, (source, derivative, channel), and in each source's shape,
    (source, derivative, channel, other source, its derivative). Channels have unit response to their own source.
    """
    n_planes = len(patch.pixels) - 1
    terms = len(kernels.powers)
    fitted = kernels.fitted
    _, ny, nx = patch.pixels.shape
    n_psfs, n_scales = kernels.taper_half.shape[:2]
    mask, count = patch.pixels[n_planes], n * derivatives
    seen = np.empty((n, derivatives, n_planes * n_scales))
    cross = np.zeros((n, derivatives, n_planes * n_scales, n, derivatives))
    shapes, inner = np.empty((count, ny, nx)), np.empty((derivatives, ny, nx))
    moments, share, lines = np.zeros((count, terms)), np.empty(terms), np.empty((4, nx))
    in_shapes, in_data = np.zeros((derivatives, count)), np.zeros((derivatives, n_planes))
    in_monomials = np.empty((derivatives, fitted))
    xy = members.xy[first : first + n] - np.array((patch.left, patch.top))
    for psf in range(n_psfs):
        areas = [
            draw_psf(kernels.profiles, psf, xy[s, 0], xy[s, 1], mask, shapes[s * derivatives : (s + 1) * derivatives])
            for s in range(n)
        ]
        for s in range(n):
            cx, cy = members.centre[first + s, 0] - patch.left, members.centre[first + s, 1] - patch.top
            x, y = xy[s, 0], xy[s, 1]
            for scale in range(n_scales):
                window = make_area(cx, cy, kernels.taper_half[psf, scale, 0], kernels.taper_half[psf, scale, 1], ny, nx)
                hy, hx = kernels.inner_half[psf, scale, 0], kernels.inner_half[psf, scale, 1]
                core, index = make_area(cx, cy, hy, hx, ny, nx), n_psfs + psf * n_scales + scale
                draw(kernels.profiles, index, x, y, core, (cx - hx, cx + hx), mask, inner)
                taps = patch.tapered[s, psf, scale]
                gram = patch.inverse_gram[s, psf, scale]
                background = patch.moments[s, scale]
                for other in range(n):
                    # Only a source's own second derivatives are ever needed.
                    for t in range(other * derivatives, other * derivatives + (derivatives if other == s else 3)):
                        tapered_moments(shapes, t, shared(areas[other], window), taps, kernels.powers, lines, moments)
                        overlaps(inner, shapes, t, shared(areas[other], core), in_shapes)
                for k in range(fitted):
                    overlaps(inner, patch.monomials, k, core, in_monomials)
                for p in range(n_planes):
                    if kernels.psf_of[p] == psf:
                        overlaps(inner, patch.pixels, p, core, in_data)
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
