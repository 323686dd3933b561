"""Preparing a block: its valid pixels, its common beam, and a residual for each set of bands that covers it."""

import copy
import threading
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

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
from ..tiling.blocks import Arrays, SkyBlock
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
    bands, channels, spectra = (
        len(setup.beams),
        len(setup.beams) * filters.n_scales,
        max(len(setup.names), 1),
    )
    pixels = 8 + 14 * bands + (8 * bands + 24 if len(set(setup.beams)) > 1 else 0)
    if maps:
        pixels += 36 + 24 * bands  # its own, and half as much again for the copy of its core
    return (
        pixels
        + (8 * (channels + 3 * spectra) + 60) / stride**2
        + 24 * channels**2 / (stride * per_cell) ** 2
    )


class BandSet(NamedTuple):
    """One set of bands, and the piece of a block that it serves."""

    bands: np.ndarray
    box: Box  #: what it needs of the block
    served: np.ndarray | None  #: the pixels of the box that it answers for, or None for all


@dataclass
class CoveredArea:
    """A piece of a block, ready to be searched."""

    residual: Residual
    piece: BandSet
    offset: np.ndarray  #: from the residual's (x, y) to the image's
    block: SkyBlock
    images: np.ndarray  #: all the block's bands, with their own beams

    def owns(self, xy: np.ndarray) -> np.ndarray:
        """Say which image positions it answers for."""
        return self.block.owns(xy) & self.serves(xy)

    def serves(self, xy: np.ndarray) -> np.ndarray:
        """Say at which image positions its set of bands is the one to use."""
        _, box, served = self.piece
        if served is None:
            return np.ones(len(xy), bool)
        at = np.floor(xy[:, ::-1] + 0.5) - [side.start for side in self.block.box]
        at = np.clip(at, 0, np.subtract(self.images.shape[1:], 1)).astype(int) - [
            side.start for side in box
        ]
        is_inside = np.all((at >= 0) & (at < served.shape), axis=1)
        return is_inside & served[*(at * is_inside[:, None]).T]


class PreparedBlock:
    """A block's bands at the beams at which they are filtered, and the pieces that each set of them serves.

    Attributes
    ----------
    pieces : list of BandSet
        Each is searched by itself, once `area` has given it a residual.
    """

    def __init__(self, setup: FilterSetup, block: SkyBlock, arrays: Arrays, spread: Spread) -> None:
        self._setup, self._block, self._spread = setup, block, spread
        self._copying = threading.Lock()
        data, mask, errors = arrays
        if setup.healpix_pixel is not None:
            restore = setup.dilution[:, None, None].astype(data.dtype)
            data, errors = data * restore, None if errors is None else errors * restore
        single = data.dtype.kind == "f" and data.dtype.itemsize <= 4
        self._images = bands = np.ascontiguousarray(data, np.float32 if single else float).view()
        bands.flags.writeable = False
        valid = find_valid(bands, mask, errors, spread)
        self._native, psfs = setup.native_psfs(block.jacobian), setup.psfs(block.jacobian)
        kernels = [matching_kernel(*both) for both in zip(self._native, psfs, strict=True)]
        if any(image is not None for image in kernels):
            bands = _match(bands, valid, kernels, len(set(psfs)) == 1, spread)
        self._is_smoothed = bands is not self._images or setup.blur > 0 or setup.is_tiered
        if errors is not None and self._is_smoothed and setup.degree is not None:
            # The paper's finders have one kernel, so a factor for each band says what smoothing does to its noise.
            filters, unmixed = setup.filters(psfs), make_basis(None, setup.nulls[:0])
            gains = np.sqrt(
                smoothed_noise(filters, unmixed, list(self._native), setup.blur).gram
                / filters.white_gram
            )
            errors = errors * gains.astype(np.float32)
        self._bands, self._valid, self._errors, self._psfs = bands, valid, errors, psfs
        covered = coverage_of_tiers(valid, psfs, spread) if setup.is_tiered else valid
        self.pieces = list(_pieces(setup, block, bands, covered, psfs))

    def area(self, piece: BandSet, scatter: bool = True) -> CoveredArea | None:
        """Give a piece its residual, with no source taken off yet. None if no part of it is usable."""
        setup, block, errors, (used, box) = (
            self._setup,
            self._block,
            self._errors,
            (piece.bands, piece.box),
        )
        pixels, valid = self._bands, self._valid
        if shape_of(box) != valid.shape[1:] or len(used) < len(valid):
            pixels, valid = pixels[used, *box], valid[used, *box]
        psfs = tuple(self._psfs[band] for band in used)
        basis, plane_psfs = setup.basis(used, psfs)
        if len(setup.nulls) and len({*psfs, *plane_psfs}) > 1:
            pixels, common = mix_tiers(pixels, valid, psfs, basis, plane_psfs, self._spread)
        else:
            common = np.logical_and.reduce(valid)

        filters = setup.filters(plane_psfs)
        y, x = (
            slice(p.start + b.start, p.stop + b.start) for p, b in zip(box, block.box, strict=True)
        )
        lattice = _lattice(filters, (y, x), block.image, block.skirt if piece.served is None else 0)
        sigma = (
            None
            if errors is None
            else [errors[b] if errors[b].size == 1 else errors[b][box] for b in used]
        )
        pixels, common = np.ascontiguousarray(pixels), np.ascontiguousarray(common)
        residual = Residual(pixels, common, sigma, filters, basis, lattice, self._spread, scatter)
        if sigma is not None and self._is_smoothed and setup.degree is None:
            residual.white = smoothed_noise(
                filters, basis, [self._native[band] for band in used], setup.blur
            )
        if not residual.usable.any():
            return None
        offset = np.array([x.start, y.start]) - residual.margin
        with self._copying:  # wcslib's objects are not safe to share between threads
            own_block = replace(block, wcs=copy.deepcopy(block.wcs))
        return CoveredArea(residual, piece, offset, own_block, self._images)

    def areas(self, scatter: bool = True) -> Iterator[CoveredArea]:
        """Yield the area of each piece in turn."""
        for piece in self.pieces:
            if (area := self.area(piece, scatter)) is not None:
                yield area


def _lattice(filters: FilterSet, box: Box, image: tuple[int, int], skirt: int) -> Lattice:
    """Return the lattice that covers a box of an image, but for a skirt."""
    stride, per_cell = spacing(filters.least_sigma, filters.sigma)
    border = margin(filters, stride * per_cell) + skirt
    return Lattice.anchored(stride, per_cell, widened(box, -skirt, box), image, border)


def _pieces(
    setup: FilterSetup,
    block: SkyBlock,
    bands: np.ndarray,
    valid: np.ndarray,
    psfs: tuple[Beam, ...],
) -> Iterator[BandSet]:
    whole = slice(0, bands.shape[1]), slice(0, bands.shape[2])
    for used, served in band_sets(bands, valid, setup.filters(psfs).sigma, setup.feasible):
        if served is None:
            yield BandSet(used, whole, None)
            continue
        halo = halo_width(setup.filters(tuple(psfs[band] for band in used)))
        # A set that serves only a frame around the map must not search all that lies within it.
        for box in cover(served, whole, max(served.size / 2, (4 * halo) ** 2)):
            own = np.zeros(served.shape, bool)
            own[box] = served[box]
            if own[block.inner].any():
                is_strip = min(shape_of(box)) < halo / 10
                needed = widened(box, halo // 4 if is_strip else halo, whole)
                yield BandSet(used, needed, own[needed].copy())


def _match(
    bands: np.ndarray,
    valid: np.ndarray,
    kernels: list[np.ndarray | None],
    one_beam: bool,
    spread: Spread,
) -> np.ndarray:
    """Smooth bands to wider beams, keeping point sources' peaks. ``valid`` shrinks in place."""
    matched, smoothed = (
        np.array(bands),
        [band for band, image in enumerate(kernels) if image is not None],
    )
    are_alike = one_beam and all(
        np.array_equal(valid[band], valid[smoothed[0]]) for band in smoothed[1:]
    )
    for band, image in enumerate(kernels):
        if image is not None:
            matched[band], valid[band] = smooth_band(bands[band], valid[band], image, spread)
    if (
        are_alike
    ):  # each would lose a rim of its own width, and each rim would be a search of its own
        valid[smoothed] = valid[smoothed].all(axis=0)
    return matched
