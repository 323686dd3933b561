"""Preparing a block: its valid pixels, its common beam, and a residual for each set of bands that covers it."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ..filtering.constraints import make_basis
from ..filtering.coverage import band_sets, find_valid
from ..filtering.design import FilterSet
from ..filtering.lattice import Lattice, spacing
from ..filtering.matching import matching_kernel, smooth_band
from ..filtering.residual import Residual, margin
from ..filtering.tiers import coverage_of_tiers, mix_tiers
from ..filtering.white_noise import smoothed_noise
from ..physics.beams import Beam
from ..pieces import Box, Spread, cover, shape_of, widened
from .blocks import Arrays, SkyBlock
from .resolve import FilterSetup

_HALO = 19  # cells: the reach of the longest smoothing, and a little more


def cell_side(filters: FilterSet) -> int:
    """Return the side of a cell, in pixels."""
    return int(np.prod(spacing(filters.least_sigma, filters.sigma)))


def halo_width(filters: FilterSet) -> int:
    """Return how many pixels around a place bear on its result."""
    return _HALO * cell_side(filters) + filters.reach


def bytes_per_pixel(setup: FilterSetup, filters: FilterSet, maps: bool) -> float:
    """Estimate the memory that a block needs."""
    stride, per_cell = spacing(filters.least_sigma, filters.sigma)
    bands, channels, spectra = len(setup.beams), len(setup.beams) * filters.n_scales, max(len(setup.names), 1)
    pixels = 8 + 14 * bands + (8 * bands + 24 if len(set(setup.beams)) > 1 else 0)
    if maps:
        pixels += 36 + 24 * bands  # its own, and half as much again for the copy of its core
    return pixels + (8 * (channels + 3 * spectra) + 60) / stride**2 + 24 * channels**2 / (stride * per_cell) ** 2


@dataclass
class CoveredArea:
    """The piece of a block that one set of bands serves."""

    residual: Residual
    bands: np.ndarray
    box: Box  #: within the block
    offset: np.ndarray  #: from the residual's (x, y) to the image's
    served: np.ndarray | None
    block: SkyBlock
    images: np.ndarray  #: all the block's bands, with their own beams

    def owns(self, xy: np.ndarray) -> np.ndarray:
        """Say which image positions it answers for."""
        return self.block.owns(xy) & self.serves(xy)

    def serves(self, xy: np.ndarray) -> np.ndarray:
        """Say at which image positions its set of bands is the one to use."""
        if self.served is None:
            return np.ones(len(xy), bool)
        at = np.floor(xy[:, ::-1] + 0.5) - [side.start for side in self.block.box]
        return self.served[*np.clip(at, 0, np.subtract(self.served.shape, 1)).astype(int).T]


def covered_areas(
    setup: FilterSetup, block: SkyBlock, arrays: Arrays, spread: Spread, scatter: bool = True
) -> Iterator[CoveredArea]:
    """Yield a residual, with no source taken off yet, for each set of bands that serves part of a block."""
    data, mask, errors = arrays
    if setup.healpix_pixel is not None:
        restore = setup.dilution[:, None, None]
        data, errors = data * restore, None if errors is None else errors * restore
    single = data.dtype.kind == "f" and data.dtype.itemsize <= 4
    bands = np.ascontiguousarray(data, np.float32 if single else float).view()
    bands.flags.writeable = False
    valid = find_valid(bands, mask, errors, spread)
    native, psfs, images = setup.native_psfs(block.jacobian), setup.psfs(block.jacobian), bands
    kernels = [matching_kernel(*both) for both in zip(native, psfs, strict=True)]
    if any(image is not None for image in kernels):
        bands = _match(bands, valid, kernels, len(set(psfs)) == 1, spread)
    is_smoothed = bands is not images or setup.blur > 0 or setup.noise is not None
    if errors is not None and is_smoothed and setup.degree is not None:
        # The paper's finders have one kernel, so a factor for each band says what smoothing does to its noise.
        filters, unmixed = setup.filters(psfs), make_basis(None, setup.nulls[:0])
        gains = np.sqrt(smoothed_noise(filters, unmixed, list(native), setup.blur).gram / filters.white_gram)
        errors = errors * gains.astype(np.float32)

    covered = valid if setup.noise is None else coverage_of_tiers(bands, valid, psfs, spread)
    for used, served, box in _pieces(setup, block, bands, covered, psfs):
        is_whole = box == (slice(0, bands.shape[1]), slice(0, bands.shape[2])) and len(used) == len(bands)
        pixels, own_valid = (bands, valid) if is_whole else (bands[:, *box][used], valid[:, *box][used])
        own_psfs = tuple(psfs[band] for band in used)
        basis, plane_psfs = setup.basis(used, own_psfs)
        if len(setup.nulls) and len({*own_psfs, *plane_psfs}) > 1:
            pixels, common = mix_tiers(pixels, own_valid, own_psfs, basis, plane_psfs, spread)
        else:
            common = np.logical_and.reduce(own_valid)

        filters = setup.filters(plane_psfs)
        y, x = (slice(p.start + b.start, p.stop + b.start) for p, b in zip(box, block.box, strict=True))
        lattice = _lattice(filters, (y, x), block.image, block.skirt if served is None else 0)
        sigma = None if errors is None else [errors[b] if errors[b].size == 1 else errors[b][box] for b in used]
        pixels, common = np.ascontiguousarray(pixels), np.ascontiguousarray(common)
        residual = Residual(pixels, common, sigma, filters, basis, lattice, spread, scatter)
        if sigma is not None and is_smoothed and setup.degree is None:
            residual.white = smoothed_noise(filters, basis, [native[band] for band in used], setup.blur)
        if residual.usable.any():
            offset = np.array([x.start, y.start]) - residual.margin
            yield CoveredArea(residual, used, box, offset, served, block, images)


def _lattice(filters: FilterSet, box: Box, image: tuple[int, int], skirt: int) -> Lattice:
    """Return the lattice that covers a box of an image, but for a skirt."""
    stride, per_cell = spacing(filters.least_sigma, filters.sigma)
    border = margin(filters, stride * per_cell) + skirt
    return Lattice.anchored(stride, per_cell, widened(box, -skirt, box), image, border)


def _pieces(
    setup: FilterSetup, block: SkyBlock, bands: np.ndarray, valid: np.ndarray, psfs: tuple[Beam, ...]
) -> Iterator[tuple[np.ndarray, np.ndarray | None, Box]]:
    """Yield each set of bands, the pixels that it serves, or None for all, and the box that it needs for them."""
    whole = slice(0, bands.shape[1]), slice(0, bands.shape[2])
    for used, served in band_sets(bands, valid, setup.filters(psfs).sigma, setup.feasible):
        if served is None:
            yield used, None, whole
            continue
        halo = halo_width(setup.filters(tuple(psfs[band] for band in used)))
        # A set that serves only a frame around the map must not search all that lies within it.
        for box in cover(served, whole, max(served.size / 2, (4 * halo) ** 2)):
            own = np.zeros_like(served)
            own[box] = served[box]
            if own[block.inner].any():
                is_strip = min(shape_of(box)) < halo / 10
                yield used, own, widened(box, halo // 4 if is_strip else halo, whole)


def _match(
    bands: np.ndarray, valid: np.ndarray, kernels: list[np.ndarray | None], one_beam: bool, spread: Spread
) -> np.ndarray:
    """Smooth bands to wider beams, keeping point sources' peaks. ``valid`` shrinks in place."""
    matched, smoothed = np.array(bands), [band for band, image in enumerate(kernels) if image is not None]
    are_alike = one_beam and all(np.array_equal(valid[band], valid[smoothed[0]]) for band in smoothed[1:])
    for band, image in enumerate(kernels):
        if image is not None:
            matched[band], valid[band] = smooth_band(bands[band], valid[band], image, spread)
    if are_alike:  # each would lose a rim of its own width, and each rim would be a search of its own
        valid[smoothed] = valid[smoothed].all(axis=0)
    return matched
