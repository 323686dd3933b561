"""Full-resolution maps of a field, for ``filter``."""

from typing import NamedTuple

import numpy as np

from .channels import Tile
from .field import Field
from .jit import spans
from .lanes import pair, unpack
from .lattice import Box, upsample
from .noise import LocalNoise
from .sliding import slide
from .survey import Survey, measured_error

_SLIDE = 256, 176  # pixels: a row of such a tile's windows stays in the processor's cache


class Maps(NamedTuple):
    """Arrays whose last two axes are pixels."""

    amplitude: np.ndarray
    error: np.ndarray
    significance: np.ndarray
    weights: np.ndarray
    band_amplitude: np.ndarray

    @classmethod
    def empty(cls, n_bands: int, shape: tuple[int, ...]) -> "Maps":
        """Allocate them."""
        return cls(*(np.empty(shape) for _ in range(3)), *(np.empty((n_bands, *shape)) for _ in range(2)))

    @classmethod
    def blank(cls, n_bands: int, shape: tuple[int, ...]) -> "Maps":
        """Return maps of NaN."""
        maps = cls.empty(n_bands, shape)
        for array in maps:
            array[...] = np.nan
        return maps


def _shape(field: Field) -> tuple[int, int]:
    return field.planes.shape[1] - 2 * field.margin, field.planes.shape[2] - 2 * field.margin


def _on_fine_lattice(field: Field, box: Box) -> Box:
    """Turn a box of the block's pixels into one of the lattice that has a point on every pixel."""
    corner = field.lattice.every_pixel().corner
    y, x = (slice(p.start + field.margin - at, p.stop + field.margin - at) for p, at in zip(box, corner, strict=True))
    return y, x


def _boxes(field: Field, rows: int, columns: int) -> list[Box]:
    ny, nx = _shape(field)
    return [(y, x) for y in spans(ny, rows) for x in (slice(at, min(at + columns, nx)) for at in range(0, nx, columns))]


def paper_maps(survey: Survey, share: np.ndarray, model: str, level: np.ndarray | None) -> Maps:
    """Solve the paper's window at every pixel.

    The field's planes must hold the data, and its channels the residual, in which each point keeps ``share`` of
    its noise. The error is the paper's σ_L, scaled for the "local" model to the rms that the residual shows.
    """
    field = survey.field
    scale, lattice = field.design.scales[0][0], field.lattice
    maps = Maps.empty(len(field.planes) - 1, _shape(field))
    variances = _band_variances(survey) if field.variances is None else field.variances
    if variances.ndim == 3 and not np.ptp(variances, axis=(1, 2)).any():
        variances = variances[:, 0, 0].copy()
    even = variances if variances.ndim == 1 and level is None else np.empty(0)

    def solve(box: Box) -> None:
        outputs = maps.amplitude, maps.error, maps.weights, maps.band_amplitude
        slide(field.planes, field.margin, box, scale, field.basis, even, outputs)
        if level is not None:
            maps.error[box] *= level[0] / scale.norm
        elif not len(even):
            stated = [upsample(plane, lattice.stride, _on_fine_lattice(field, box)) for plane in variances]
            maps.error[box] *= np.sqrt(np.einsum("byx,byx,byx->yx", *[maps.weights[:, *box]] * 2, stated))

    field.spread(solve, _boxes(field, *_SLIDE))
    factor = _residual_rms(field, maps, share) if model == "local" else None

    def finish(box: Box) -> None:
        if factor is not None:
            maps.error[box] *= upsample(factor, lattice.stride * lattice.per_cell, _on_fine_lattice(field, box))
        np.divide(maps.amplitude[box], maps.error[box], out=maps.significance[box])

    field.spread(finish, _boxes(field, 64, 2048))
    return maps


def _band_variances(survey: Survey) -> np.ndarray:
    """Stand in for each band's pixel noise: the part of its variance that the other bands do not predict."""
    field, free = survey.field, survey.field.basis.free
    seen = survey.noise.counts > 0
    if not seen.any():
        return np.ones(len(field.planes) - 1)
    every = unpack(survey.weights.covariance[: pair(free, 0), seen][:, :: seen.sum() // 400 + 1].T)
    precision = np.einsum("pb,npq,qb->nb", field.basis.mix[:free], np.linalg.inv(every), field.basis.mix[:free])
    return 1 / (np.median(precision, axis=0) + 1e-300)


def _residual_rms(field: Field, maps: Maps, share: np.ndarray) -> np.ndarray:
    """Return, for each cell, the rms of the residual's amplitude over the maps' present error."""
    lattice = field.lattice
    points, pixels = [], []
    for corner, size in zip(lattice.corner, _shape(field), strict=True):
        first = -((corner - field.margin) // lattice.stride) if corner < field.margin else 0
        pixel = range(corner - field.margin + first * lattice.stride, size, lattice.stride)
        points.append(slice(first, first + len(pixel)))
        pixels.append(slice(pixel.start, size, lattice.stride))
    to_planes = field.basis.unmix.T[: field.basis.free]
    ratio, least = np.zeros(lattice.shape), np.zeros(lattice.shape)

    def sample(rows: slice) -> None:
        weights, error = maps.weights[:, *pixels][:, rows], maps.error[*pixels][rows]
        if field.basis.free < len(weights):
            weights = np.einsum("pb,byx->pyx", to_planes, weights)
        channels = field.channels[: len(weights), *points][:, rows]
        ratio[*points][rows] = np.einsum("pyx,pyx->yx", weights, channels) / error
        least[*points][rows] = np.einsum("pyx,pyx,p->yx", weights, weights, field.floor[: len(weights)]) / error**2

    field.spread(sample, spans(points[0].stop - points[0].start, 32))
    seen = np.isfinite(ratio) & (least > 0) & field.usable
    if not seen.any():
        return np.full(lattice.cells, np.nan)
    noise = LocalNoise(lattice, share * seen, field.design.sigma)
    return measured_error(field, noise, np.where(seen, ratio, 0.0), float(np.median(least[seen][::7])))


def adaptive_maps(survey: Survey, errors: np.ndarray) -> Maps:
    """Apply the cells' weights at every pixel, keeping the best spectrum. The field's planes must hold the data."""
    field, vectors = survey.field, survey.weights.vectors
    fine, n_scales, basis = field.lattice.every_pixel(), field.design.n_scales, field.basis
    maps = Maps.empty(len(basis.mix), _shape(field))
    even = errors / survey.field.finite_gain
    by_plane = vectors.reshape(len(vectors), basis.free, n_scales, *fine.cells).sum(axis=2)
    by_band = np.einsum("pb,kpyx->kbyx", basis.mix[: basis.free], by_plane)

    def apply(box: Box) -> None:
        tile = Tile(field.design, fine, _on_fine_lattice(field, box), field.planes[-1])
        channels = np.zeros((len(field.channels), *tile.shape))
        tile.filter(field.planes, channels)
        valid = field.planes[-1, field.margin :, field.margin :][box] > 0
        gain = np.where(valid & np.isfinite(tile.gain), tile.gain, np.nan)
        amplitude = np.array([fine.combine(v, channels, tile.box) for v in vectors])
        error = gain * np.array([upsample(plane, field.lattice.stride, tile.box) for plane in even])
        best, seen = np.nan_to_num(amplitude / error).argmax(axis=0)[None], gain / gain
        maps.amplitude[box] = np.take_along_axis(amplitude, best, 0)[0] * seen
        maps.error[box] = np.take_along_axis(error, best, 0)[0]
        maps.significance[box] = maps.amplitude[box] / maps.error[box]
        for band in range(len(basis.mix)):
            weights = np.array([fine.expand(cells, tile.box) for cells in by_band[:, band]])
            maps.weights[band][box] = np.take_along_axis(weights, best, 0)[0] * seen
        maps.band_amplitude[:, *box] = np.einsum("bp,pyx->byx", basis.unmix, channels[::n_scales]) * seen

    field.spread(apply, _boxes(field, 128, 512))
    return maps
