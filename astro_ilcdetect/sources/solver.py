"""The compiled fit of a group of neighbouring sources: sub-pixel positions, and an amplitude in every plane.

A source's kernels, moved to its position, and their derivatives must all find nothing in the residual. For the
paper's window these are the normal equations of a least-squares fit.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ..filters.design import Design, powers
from ..filters.jit import kernel
from ..filters.lanes import dot
from ..filters.profiles import Profiles, draw
from ..filters.simd import sum_taps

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
                for j in range(n):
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
    moments, line, gram = np.empty((order, order)), np.empty(2 * hx + 1), np.empty((terms, terms))
    for p in range(len(planes)):
        is_mask = p == len(planes) - 1
        if not is_mask and kernels.psf_of[p] != psf:
            continue
        for by_y in range(order if is_mask else order // 2 + 1):
            start = (p * planes.shape[1] + centre[1] - hy) * planes.shape[2] + centre[0] - hx
            sum_taps(line, 0, planes, start, planes.shape[2], taps, by_y * taps.shape[2], 2 * hy + 1, len(line), False)
            for by_x in range(order):
                moments[by_y, by_x] = dot(line, taps[1, by_x])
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


@kernel
def _draw_valid(
    profiles: Profiles, index: int, x: float, y: float, derivative: int, mask: np.ndarray, nx: int, out: np.ndarray
) -> None:
    draw(profiles, index, x, y, _BY_X[derivative], _BY_Y[derivative], out.reshape(-1, nx))
    for i in range(len(out)):
        out[i] *= mask[i]


class _Patch(NamedTuple):
    """The pixels of a group, flattened, with its own sources put back."""

    top: int
    left: int
    nx: int
    pixels: np.ndarray  #: (plane, pixel); the last plane is the mask
    monomials: np.ndarray  #: (term, pixel), masked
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
        centres = members.centre[first:last, 1 - axis]
        bounds[axis, 0] = max(centres.min() - reach, 0)
        bounds[axis, 1] = min(centres.max() + reach + 1, planes.shape[1 + axis])
    top, left, ny, nx = bounds[0, 0], bounds[1, 0], bounds[0, 1] - bounds[0, 0], bounds[1, 1] - bounds[1, 0]
    pixels, monomials = np.empty((n_planes + 1, ny * nx)), np.empty((kernels.fitted, ny * nx))
    for p in range(n_planes + 1):
        for j in range(ny):
            to, row = pixels[p, j * nx : (j + 1) * nx], planes[p, top + j, left : left + nx]
            for i in range(nx):
                to[i] = row[i]
    mask, along_x = pixels[n_planes], np.empty(nx)
    for t in range(kernels.fitted):
        for i in range(nx):
            along_x[i] = ((i - nx / 2) / (3 * kernels.sigma)) ** kernels.powers[t, 1]
        for j in range(ny):
            along_y = ((j - ny / 2) / (3 * kernels.sigma)) ** kernels.powers[t, 0]
            for i in range(nx):
                monomials[t, j * nx + i] = along_y * along_x[i] * mask[j * nx + i]
    tapered, inverse_gram = (
        np.zeros((n, n_psfs, n_scales, 2, kernels.powers.max() + 1, max(ny, nx))),
        np.empty((n, n_psfs, n_scales, terms, terms)),
    )
    moments, shape = np.empty((n, n_scales, n_planes, terms)), np.empty(ny * nx)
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
    lines, own = np.empty((4, nx)), np.empty(terms)
    for m in range(first, last):
        for psf in range(n_psfs if members.old_amplitudes[m].any() else 0):
            _draw_valid(
                kernels.profiles, psf, members.old_xy[m, 0] - left, members.old_xy[m, 1] - top, 0, mask, nx, shape
            )
            for p in range(n_planes):
                amplitude = members.old_amplitudes[m, p] if kernels.psf_of[p] == psf else 0.0
                for i in range(ny * nx):
                    pixels[p, i] += amplitude * shape[i]
            for s in range(n):
                for scale in range(n_scales):
                    _moments(shape, tapered[s, psf, scale], kernels.powers, lines, own)
                    for t in range(terms):
                        for p in range(n_planes):
                            if kernels.psf_of[p] == psf:
                                moments[s, scale, p, t] += members.old_amplitudes[m, p] * own[t]
    return _Patch(top, left, nx, pixels, monomials, tapered, inverse_gram, moments)


@kernel
def _moments(image: np.ndarray, taps: np.ndarray, powers: np.ndarray, lines: np.ndarray, out: np.ndarray) -> None:
    """Sum a flattened patch times the taper times each monomial. ``taps`` is (y or x, power, pixel)."""
    nx = lines.shape[1]
    for power in range(taps.shape[1]):
        sum_taps(lines, power * nx, image, 0, nx, taps, power * taps.shape[2], len(image) // nx, nx, False)
    for term in range(len(powers)):
        total = 0.0
        for x in range(nx):
            total += lines[powers[term, 0], x] * taps[1, powers[term, 1], x]
        out[term] = total


@kernel
def _look(
    patch: _Patch, kernels: Kernels, members: Members, first: int, n: int, derivatives: int
) -> tuple[np.ndarray, np.ndarray]:
    """Apply every source's kernels at its present position.

    Returns what they find in the data, (source, derivative, channel), and in each source's shape,
    (source, derivative, channel, other source, its derivative). Channels have unit response to their own source.
    """
    n_planes, terms, nx = len(patch.pixels) - 1, len(kernels.powers), patch.nx
    n_psfs, n_scales = kernels.taper_half.shape[:2]
    mask = patch.pixels[n_planes]
    seen = np.empty((n, derivatives, n_planes * n_scales))
    cross = np.zeros((n, derivatives, n_planes * n_scales, n, derivatives))
    shapes, inner = np.empty((n * derivatives, len(mask))), np.empty(len(mask))
    moments, found = np.zeros((n * derivatives, terms)), np.zeros(n * derivatives)
    plain, share, lines = np.empty(terms), np.empty(terms), np.empty((4, nx))
    for psf in range(n_psfs):
        for t in range(n * derivatives):
            x, y = (
                members.xy[first + t // derivatives, 0] - patch.left,
                members.xy[first + t // derivatives, 1] - patch.top,
            )
            _draw_valid(kernels.profiles, psf, x, y, t % derivatives, mask, nx, shapes[t])
        for s in range(n):
            cx, cy = members.centre[first + s, 0] - patch.left, members.centre[first + s, 1] - patch.top
            x, y = members.xy[first + s, 0] - patch.left, members.xy[first + s, 1] - patch.top
            # Only a source's own second derivatives are ever needed.
            wanted = [t for t in range(n * derivatives) if t % derivatives < 3 or t // derivatives == s]
            for scale in range(n_scales):
                for t in wanted:
                    _moments(shapes[t], patch.tapered[s, psf, scale], kernels.powers, lines, moments[t])
                hy, hx = kernels.inner_half[psf, scale, 0], kernels.inner_half[psf, scale, 1]
                rows, unit = slice(max(cy - hy, 0) * nx, (cy + hy + 1) * nx), 1.0
                part = inner[rows]
                for q in range(derivatives):
                    image = part.reshape(-1, nx)
                    index = n_psfs + psf * n_scales + scale
                    draw(kernels.profiles, index, x, y - max(cy - hy, 0), _BY_X[q], _BY_Y[q], image)
                    image[:, : max(cx - hx, 0)] = 0.0
                    image[:, cx + hx + 1 :] = 0.0
                    gram, fitted = patch.inverse_gram[s, psf, scale], kernels.fitted
                    _shift_taper(kernels.bend[psf, scale], 3 * kernels.sigma, x - cx, y - cy, q, share[fitted:])
                    for k in range(fitted):
                        plain[k] = dot(part, patch.monomials[k][rows]) - dot(share[fitted:], gram[k, fitted:])
                    for k in range(fitted):
                        share[k] = dot(plain[:fitted], gram[k])
                    for t in wanted:
                        found[t] = dot(part, shapes[t][rows]) - dot(share, moments[t])
                    if q == 0:
                        unit = 1 / found[s * derivatives]
                    for p in range(n_planes):
                        if kernels.psf_of[p] == psf:
                            c = p * n_scales + scale
                            value = dot(part, patch.pixels[p][rows]) - dot(share, patch.moments[s, scale, p])
                            seen[s, q, c] = unit * value
                            for t in wanted:
                                cross[s, q, c, t // derivatives, t % derivatives] = unit * found[t]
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
