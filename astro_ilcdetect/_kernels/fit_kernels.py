"""What each source's kernels, moved to its position, find in the pixels and in the sources of its group."""

from typing import NamedTuple

import numpy as np

from ..pieces import Bounds
from .elimination import clear
from .figures import LANES, ROW_LANES, draw_powers, draw_shape, on_figures, on_image
from .jit import helper
from .profiles import Profiles
from .simd import load, store

#: Where 1, x, y, x², xy, y², x³, x²y, xy² and y³ are among the images of `draw_powers`'s three families.
MONOMIALS = np.array([0, 1, 2, 3, 4, 5, 9, 10, 11, 17])
_UNIT = 3.0  # PSF sigmas: the length in which the background's monomials are measured, to keep them near 1


class FilterArrays(NamedTuple):
    """The filters as plain arrays. The axes of ``tapers`` and the half-sizes begin (PSF, scale, y or x)."""

    profiles: Profiles
    psf_of: np.ndarray
    tapers: np.ndarray
    taper_half: np.ndarray
    inner_half: np.ndarray
    fitted: np.ndarray  #: the background's, of `MONOMIALS`
    bend: (
        np.ndarray
    )  #: a Gaussian taper's share of its kernel, and its inverse variances along x and y
    response: (
        np.ndarray
    )  #: (PSF, scale): that of each kernel to its PSF, in a whole window, before it is scaled
    sigma: float


class Group(NamedTuple):
    """Some sources, of which the first are fitted, and the patch of pixels that their windows span."""

    n_fitted: int
    xy: np.ndarray
    centre: np.ndarray  #: the (x, y) pixel on which each one's window is centred
    old_xy: np.ndarray  #: where each is now subtracted
    old_amplitudes: np.ndarray
    patch: Bounds


class Scratch(NamedTuple):
    """Room to work in. A last axis of `LANES` runs over a kernel and its five derivatives."""

    figures: (
        np.ndarray
    )  #: each family of monomials, each fitted source, and each source as it is now subtracted
    columns: np.ndarray  #: where each of those begins
    probe: np.ndarray  #: one figure: an inner shape, or a taper
    runs: np.ndarray
    ones: np.ndarray
    sums: np.ndarray
    products: np.ndarray  #: (inner shape or family of tapers, figure, its image, `LANES`)
    gram: np.ndarray
    solved: np.ndarray
    shares: (
        np.ndarray
    )  #: (family, monomial, `LANES`): how much of the taper times each is taken off the inner shape
    in_pixels: np.ndarray
    background: (
        np.ndarray
    )  #: (source, scale, plane, family, `LANES`): the tapered monomials times the pixels


def make_scratch(kernels: FilterArrays, largest: int, span: int) -> Scratch:
    """Make room for groups of up to so many sources, whose windows' centres span so many pixels."""
    families, fitted = kernels.fitted[-1] // 6 + 1, len(kernels.fitted)
    side, count = span + kernels.tapers.shape[-1], families + 2 * largest
    rank, n_scales = kernels.profiles.ranks.max(), kernels.tapers.shape[1]
    columns = (3 * rank * count // ROW_LANES + 1) * ROW_LANES
    return Scratch(
        figures=np.zeros((2, side, columns)),
        columns=np.zeros(count + 1, int),
        probe=np.zeros((2, side, 3 * rank + 1)),
        runs=np.zeros(side, int),
        ones=np.ones((2, side)),
        sums=np.zeros((2, 3, max(columns, side + ROW_LANES))),
        products=np.zeros((1 + families, count, 6, LANES)),
        gram=np.zeros((fitted, fitted)),
        solved=np.zeros((fitted, LANES)),
        shares=np.zeros((families, 6, LANES)),
        in_pixels=np.zeros(LANES),
        background=np.zeros((largest, n_scales, len(kernels.psf_of), families, LANES)),
    )


@helper
def _shift_taper(bend: np.ndarray, unit: float, dx: float, dy: float, out: np.ndarray) -> None:
    """Find the x², xy and y² terms (rows) that move a Gaussian taper by (dx, dy), and their derivatives (columns).

    The taper stays on the window's centre. Left there, it would let through the background's curvature, which
    the weights cancel between scales only as long as each kernel keeps its shape.
    """
    size, p, q = bend[0] * unit * unit, bend[1], bend[2]
    u, v = dx * p, dy * q
    out[0, 0], out[0, 1], out[0, 3] = size * u * u / 2, size * u * p, size * p * p
    out[1, 0], out[1, 1], out[1, 2], out[1, 4] = (
        size * u * v,
        size * v * p,
        size * u * q,
        size * p * q,
    )
    out[2, 0], out[2, 2], out[2, 5] = size * v * v / 2, size * v * q, size * q * q


@helper
def _fit_background(
    products: np.ndarray,
    fitted: np.ndarray,
    gram: np.ndarray,
    solved: np.ndarray,
    shares: np.ndarray,
) -> None:
    """Find the fitted monomials' shares, so that the kernels ignore them."""
    for k in range(len(fitted)):
        family, image = divmod(fitted[k], 6)
        unexplained = load(products[0], fitted[k] * LANES, LANES)
        for t in range(3, 6):  # those that shift the taper
            unexplained -= products[1, family, image, t] * load(shares, t * LANES, LANES)
        store(solved, k * LANES, unexplained)
        for t in range(len(fitted)):
            gram[k, t] = products[1 + fitted[t] // 6, family, image, fitted[t] % 6]
    # A Gram matrix needs no pivots.
    for k in range(len(fitted)):
        for row in range(len(fitted)):
            if row != k:
                share = gram[row, k] / gram[k, k]
                store(
                    solved,
                    row * LANES,
                    load(solved, row * LANES, LANES) - share * load(solved, k * LANES, LANES),
                )
                for t in range(k + 1, len(fitted)):
                    gram[row, t] -= share * gram[k, t]
    for k in range(len(fitted)):
        store(shares, fitted[k] * LANES, (1 / gram[k, k]) * load(solved, k * LANES, LANES))


@helper
def _take_off(inner: np.ndarray, taper: np.ndarray, shares: np.ndarray) -> None:
    """Turn products with the inner shape, a vector at a time, into products with the kernels."""
    for at in range(0, inner.size, LANES):
        product = load(inner, at, LANES)
        for t in range(6):
            product -= taper.flat[np.uint64(at + t)] * load(shares, t * LANES, LANES)
        store(inner, at, product)


@helper
def _around(x: int, y: int, half: np.ndarray) -> Bounds:
    return y - half[0], y + half[0] + 1, x - half[1], x + half[1] + 1


@helper
def look(
    planes: np.ndarray,
    kernels: FilterArrays,
    group: Group,
    scratch: Scratch,
    again: bool,
    seen: np.ndarray,
    cross: np.ndarray,
    visible: np.ndarray,
) -> None:
    """Apply every source's kernels, and their derivatives, at its present position.

    ``seen`` (source, channel, derivative) is what they find in the pixels, with the group's sources put back. ``cross``
    (source, channel, other source, its derivative, derivative) is what they find in each source. Channels have unit
    response to their own source; ``visible`` gets each source's least response before that scaling, over a whole
    window's. Looking ``again`` at a group reuses what does not depend on the positions.
    """
    (
        figures,
        columns,
        probe,
        runs,
        ones,
        sums,
        products,
        gram,
        solved,
        shares,
        in_pixels,
        background,
    ) = scratch
    profiles, ranks = kernels.profiles, kernels.profiles.ranks
    n_psfs, n_scales, _ = kernels.taper_half.shape
    count, (top, bottom, left, right) = group.n_fitted, group.patch
    whole, middle = (0, bottom - top, 0, right - left), ((bottom - top) / 2, (right - left) / 2)
    mask, start, unit = (
        (planes[-1], top, left, runs),
        top * planes.shape[2] + left,
        _UNIT * kernels.sigma,
    )
    families = len(shares)
    n_figures = families + count + len(group.xy)
    inner, used = products[0, :n_figures], columns[: n_figures + 1]
    in_sources, in_old = inner[families:], inner[families + count :]

    for family in range(families):
        draw_powers(ones, middle, unit, family, whole, figures, 3 * family)
        columns[family + 1] = 3 * family + 3
    for psf in range(n_psfs):
        for member in range(count + len(group.xy)):
            place = group.xy[member] if member < count else group.old_xy[member - count]
            column = columns[families + member]
            draw_shape(profiles, psf, place[0] - left, place[1] - top, whole, figures, column)
            columns[families + member + 1] = column + 3 * ranks[psf]

        for source in range(count):
            x, y = group.xy[source, 0] - left, group.xy[source, 1] - top
            centre_x, centre_y = group.centre[source, 0] - left, group.centre[source, 1] - top
            for scale in range(n_scales):
                window = _around(centre_x, centre_y, kernels.taper_half[psf, scale])
                for family in range(families):
                    draw_powers(kernels.tapers[psf, scale], middle, unit, family, window, probe, 0)
                    on_figures(
                        probe,
                        1,
                        window,
                        figures,
                        used,
                        mask,
                        ones[0],
                        sums,
                        products[1 + family, :n_figures],
                    )
                    for plane in range(0 if again else len(kernels.psf_of)):
                        if kernels.psf_of[plane] == psf:
                            out = background[source, scale, plane, family]
                            on_image(probe, 1, window, planes[plane], start, ones[0], sums[0], out)

                core = _around(centre_x, centre_y, kernels.inner_half[psf, scale])
                shape = n_psfs + psf * n_scales + scale
                draw_shape(profiles, shape, x, y, core, probe, 0)
                on_figures(probe, ranks[shape], core, figures, used, mask, ones[0], sums, inner)

                clear(shares)
                _shift_taper(
                    kernels.bend[psf, scale], unit, x - centre_x, y - centre_y, shares[0, 3:]
                )
                _fit_background(products, kernels.fitted, gram, solved, shares)
                for family in range(families):
                    _take_off(in_sources, products[1 + family, families:], shares[family])
                to_unit = 1 / in_sources[source, 0, 0]
                share = in_sources[source, 0, 0] / kernels.response[psf, scale]
                visible[source] = min(visible[source], share) if psf or scale else share

                for plane in range(len(kernels.psf_of)):
                    if kernels.psf_of[plane] != psf:
                        continue
                    on_image(
                        probe, ranks[shape], core, planes[plane], start, ones[0], sums[0], in_pixels
                    )
                    for family in range(families):
                        _take_off(
                            in_pixels, background[source, scale, plane, family], shares[family]
                        )
                    found, channel = load(in_pixels, 0, LANES), plane * n_scales + scale
                    for old in range(len(group.xy)):
                        found += group.old_amplitudes[old, plane] * load(in_old[old], 0, LANES)
                    store(seen[source, channel], 0, to_unit * found)
                    for at in range(0, count * 6 * LANES, LANES):
                        store(cross[source, channel], at, to_unit * load(in_sources, at, LANES))
