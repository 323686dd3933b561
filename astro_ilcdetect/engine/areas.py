"""Preparing a block: its valid pixels, and the maps to search for each set of bands."""

import copy
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..bands.constraints import Basis
from ..bands.coverage import band_sets, find_valid
from ..bands.matching import matched_bands
from ..bands.tiers import coverage_of_tiers, mix_tiers
from ..fit.likelihood import Sky
from ..noise.field import Field
from ..physics.beams import Beam
from ..pieces import Box, Spread, cover, shape_of, widened
from ..tiling.blocks import Arrays, SkyBlock
from .families import families_of, largest_fwhm, round_shape
from .resolve import FilterSetup
from .responses import block_psf


class BandSet(NamedTuple):
    """One set of bands, and the piece of a block that it serves."""

    bands: np.ndarray
    box: Box  #: what it needs of the block
    served: np.ndarray | None  #: the pixels of the box that it answers for, or None for all


class Images(NamedTuple):
    """Maps that share their valid pixels."""

    values: np.ndarray  #: (map, ny, nx)
    valid: np.ndarray
    beams: tuple[Beam, ...]


@dataclass(eq=False)
class Area:
    """A piece of a block, ready to be searched.

    The search runs on *planes*: combinations of the bands, perhaps smoothed, that hold none of the
    nulled components. With no null they are the bands themselves.
    """

    setup: FilterSetup
    block: SkyBlock
    piece: BandSet
    native: Images  #: the bands, with their own beams
    smoothed: Images  #: the bands, with the beams at which they are mixed
    basis: Basis
    plane_beams: tuple[Beam, ...]
    errors: list[np.ndarray] | None  #: each band's stated noise: a map, or one number
    parallel_map: Spread

    @property
    def mix(self) -> np.ndarray:
        """(plane, band): the planes are this times the smoothed bands."""
        return self.basis.mix[: self.basis.free]

    @property
    def planes_are_bands(self) -> bool:
        """Whether nothing is nulled."""
        return not len(self.setup.nulls)

    @cached_property
    def offset(self) -> np.ndarray:
        """The (x, y) of its first pixel in the image."""
        sides = zip(self.piece.box, self.block.box, strict=True)
        return np.array([own.start + block.start for own, block in sides][::-1])

    @cached_property
    def relative_noise(self) -> np.ndarray | None:
        """The stated noise divided by its median, as an rms over the bands.

        It is (ny, nx), or None if the noise is uniform.
        """
        if self.errors is None or all(error.size == 1 for error in self.errors):
            return None
        squares = np.zeros(self.native.valid.shape)
        for error, usual in zip(self.errors, self.usual_errors, strict=True):
            squares += (np.where(self.native.valid, error, usual) / usual) ** 2
        return np.sqrt(squares / len(self.errors))

    @cached_property
    def usual_errors(self) -> np.ndarray:
        """(band,): the median of the stated noise."""
        shape, valid = self.native.valid.shape, self.native.valid
        return np.array(
            [np.median(np.broadcast_to(one, shape)[valid]) for one in self.errors or ()], float
        )

    @cached_property
    def sky(self) -> Sky:
        """The planes, and what may be found in them."""
        if self.planes_are_bands:
            return self._sky(self.native, self.piece.bands, self.mix)
        planes = np.tensordot(self.mix, np.where(self.smoothed.valid, self.smoothed.values, 0), 1)
        # A plane's beam varies as that of the band most like it.
        areas = np.array([beam.area for beam in self.native.beams])
        like = self.piece.bands[[np.argmin(np.abs(areas - beam.area)) for beam in self.plane_beams]]
        return self._sky(Images(planes, self.smoothed.valid, self.plane_beams), like, self.mix)

    @cached_property
    def band_sky(self) -> Sky:
        """The same for the bands, in which fluxes are measured."""
        if self.planes_are_bands:
            return self.sky
        bands = self.piece.bands
        return self._sky(self.native, bands, np.eye(len(bands)), like=self.sky)

    def _sky(
        self, images: Images, bands: np.ndarray, mix: np.ndarray, like: Sky | None = None
    ) -> Sky:
        setup, jacobian = self.setup, self.block.jacobian
        psf = block_psf(setup.description, self.block, bands.tolist(), images.beams, self.offset)
        families = families_of(
            setup, psf if like is None else like.field.psf, mix, self.piece.bands, jacobian
        )
        if like is not None:
            families = families[: len(like.families)]
        field = Field(
            images.values,
            images.valid,
            psf,
            largest_fwhm(families),
            self.relative_noise,
            degree=max(setup.degree or 1, 1),
        )
        return Sky(field, families, round_shape(jacobian), self.parallel_map)

    def owns(self, xy: np.ndarray) -> np.ndarray:
        """Say which image positions it answers for."""
        return self.block.owns(xy) & self.piece_serves(xy)

    def piece_serves(self, xy: np.ndarray) -> np.ndarray:
        """Say at which image positions its set of bands is the one to use."""
        _, box, served = self.piece
        if served is None:
            return np.ones(len(xy), bool)
        in_block = np.floor(xy[:, ::-1] + 0.5) - [side.start for side in self.block.box]
        in_block = np.clip(in_block, 0, np.subtract(shape_of(self.block.box), 1)).astype(int)
        at = in_block - [side.start for side in box]
        is_inside = np.all((at >= 0) & (at < served.shape), axis=1)
        return is_inside & served[*(at * is_inside[:, None]).T]


def areas_of(setup: FilterSetup, block: SkyBlock, arrays: Arrays, spread: Spread) -> Iterator[Area]:
    """Yield an area for each set of bands that covers part of a block."""
    data, mask, errors = arrays
    if setup.healpix_pixel is not None:
        restore = setup.dilution[:, None, None].astype(data.dtype)
        data = data * restore
        errors = None if errors is None else errors * restore
    native = np.asarray(data, np.result_type(data.dtype.newbyteorder("="), np.float32))
    native_valid = find_valid(native, mask, errors)
    native_beams, beams = setup.native_psfs(block.jacobian), setup.psfs(block.jacobian)
    smoothed, valid = matched_bands(native, native_valid, native_beams, beams)

    covered = coverage_of_tiers(valid, beams) if setup.is_tiered else valid
    for piece in _pieces(setup, block, smoothed, covered):
        used, box = piece.bands, piece.box
        part = (used if len(used) < len(native) else slice(None), *box)
        own_beams = tuple(beams[band] for band in used)
        basis, plane_beams = setup.basis(used, own_beams)
        if len(setup.nulls) and len({*own_beams, *plane_beams}) > 1:
            values, common = mix_tiers(smoothed[part], valid[part], own_beams, basis, plane_beams)
        else:
            values, common = smoothed[part], np.logical_and.reduce(valid[part])
        if not _is_searchable(common, plane_beams[0]):
            continue
        own_native = tuple(native_beams[band] for band in used)
        yield Area(
            setup,
            # wcslib's objects are not safe to share between threads.
            replace(block, wcs=copy.deepcopy(block.wcs)),
            piece,
            Images(native[part], np.logical_and.reduce(native_valid[part]), own_native),
            Images(values, common, own_beams),
            basis,
            plane_beams[: basis.free],
            None
            if errors is None
            else [errors[b] if errors[b].size == 1 else errors[b][box] for b in used],
            spread,
        )


def _is_searchable(valid: np.ndarray, beam: Beam) -> bool:
    """Say whether there are pixels enough to tell a source from a sloping level."""
    rows, columns = (np.count_nonzero(valid.any(axis=axis)) for axis in (1, 0))
    return bool(min(rows, columns) >= 3 and np.count_nonzero(valid) > max(beam.area, 9))


def _pieces(
    setup: FilterSetup, block: SkyBlock, bands: np.ndarray, valid: np.ndarray
) -> Iterator[BandSet]:
    whole = slice(0, bands.shape[1]), slice(0, bands.shape[2])
    halo = setup.halo(block.jacobian)
    for used, served in band_sets(bands, valid, setup.sigma(block.jacobian), setup.feasible):
        if served is None:
            yield BandSet(used, whole, None)
            continue
        # A set that serves only a frame around the map must not search all that lies within it.
        for box in cover(served, whole, max(served.size / 2, (4 * halo) ** 2)):
            own = np.zeros(served.shape, bool)
            own[box] = served[box]
            if own[block.inner].any():
                is_strip = min(shape_of(box)) < halo / 10
                needed = widened(box, halo // 4 if is_strip else halo, whole)
                yield BandSet(used, needed, own[needed].copy())
