"""Full-resolution maps of a residual, for ``filter``."""

from typing import NamedTuple

import numpy as np

from .._kernels.interpolate import upsample
from .._kernels.symmetric import pair, unpack
from ..filtering.paper_window import slide
from ..filtering.residual import Residual
from ..filtering.rims import LatticeTile
from ..pieces import Box, spans
from .detection import DetectionMaps
from .noise import LocalNoise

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
        return cls(
            *(np.empty(shape) for _ in range(3)), *(np.empty((n_bands, *shape)) for _ in range(2))
        )

    @classmethod
    def blank(cls, n_bands: int, shape: tuple[int, ...]) -> "Maps":
        """Return maps of NaN."""
        maps = cls.empty(n_bands, shape)
        for array in maps:
            array[...] = np.nan
        return maps


def _on_fine_lattice(residual: Residual, box: Box) -> Box:
    """Turn a box of the block's pixels into one of the lattice that has a point on every pixel."""
    corner = residual.lattice.every_pixel().corner
    y, x = (
        slice(p.start + residual.margin - at, p.stop + residual.margin - at)
        for p, at in zip(box, corner, strict=True)
    )
    return y, x


def _boxes(residual: Residual, rows: int, columns: int) -> list[Box]:
    ny, nx = residual.shape
    return [
        (y, x)
        for y in spans(ny, rows)
        for x in (slice(at, min(at + columns, nx)) for at in range(0, nx, columns))
    ]


def paper_maps(
    residual: Residual,
    detection: DetectionMaps,
    share: np.ndarray,
    model: str,
    level: np.ndarray | None,
) -> Maps:
    """Solve the paper's window at every pixel.

    The residual's planes must hold the data, and its channels the residual, in which each point keeps ``share`` of
    its noise. The error is the paper's σ_L, scaled for the "local" model to the rms that the residual shows.
    """
    scale, lattice = residual.filters.scales[0][0], residual.lattice
    maps = Maps.empty(len(residual.planes) - 1, residual.shape)
    variances = (
        _band_variances(residual, detection) if residual.variances is None else residual.variances
    )
    if variances.ndim == 3 and not np.ptp(variances, axis=(1, 2)).any():
        variances = variances[:, 0, 0].copy()
    even = variances if variances.ndim == 1 and level is None else np.empty(0)

    def solve(box: Box) -> None:
        outputs = maps.amplitude, maps.error, maps.weights, maps.band_amplitude
        slide(residual.planes, residual.margin, box, scale, residual.basis, even, outputs)
        if level is not None:
            maps.error[box] *= level[0] / scale.norm
        elif not len(even):
            stated = [
                upsample(plane, lattice.stride, _on_fine_lattice(residual, box))
                for plane in variances
            ]
            maps.error[box] *= np.sqrt(
                np.einsum("byx,byx,byx->yx", *[maps.weights[:, *box]] * 2, stated)
            )

    residual.spread(solve, _boxes(residual, *_SLIDE))
    factor = _residual_rms(residual, maps, share) if model == "local" else None

    misfit = None if residual.misfit is None else residual.misfit.astype(float)

    def finish(box: Box) -> None:
        if factor is not None:
            maps.error[box] *= upsample(
                factor, lattice.stride * lattice.per_cell, _on_fine_lattice(residual, box)
            )
        if misfit is not None:
            maps.error[box] *= upsample(misfit, lattice.stride, _on_fine_lattice(residual, box))
        np.divide(maps.amplitude[box], maps.error[box], out=maps.significance[box])

    residual.spread(finish, _boxes(residual, 64, 2048))
    return maps


def _band_variances(residual: Residual, detection: DetectionMaps) -> np.ndarray:
    """Stand in for each band's pixel noise: the part of its variance that the other bands do not predict."""
    free = residual.basis.free
    seen = detection.noise.counts > 0
    if not seen.any():
        return np.ones(len(residual.planes) - 1)
    every = unpack(
        detection.weights.covariance[: pair(free, 0), seen][:, :: seen.sum() // 400 + 1].T
    )
    precision = np.einsum(
        "pb,npq,qb->nb", residual.basis.mix[:free], np.linalg.inv(every), residual.basis.mix[:free]
    )
    return 1 / (np.median(precision, axis=0) + 1e-300)


def _residual_rms(residual: Residual, maps: Maps, share: np.ndarray) -> np.ndarray:
    """Return, for each cell, the rms of the residual's amplitude over the maps' present error."""
    lattice = residual.lattice
    points, pixels = [], []
    for corner, size in zip(lattice.corner, residual.shape, strict=True):
        first = -((corner - residual.margin) // lattice.stride) if corner < residual.margin else 0
        pixel = range(corner - residual.margin + first * lattice.stride, size, lattice.stride)
        points.append(slice(first, first + len(pixel)))
        pixels.append(slice(pixel.start, size, lattice.stride))
    to_planes = residual.basis.unmix.T[: residual.basis.free]
    ratio, least = np.zeros(lattice.shape), np.zeros(lattice.shape)

    def sample(rows: slice) -> None:
        weights, error = maps.weights[:, *pixels][:, rows], maps.error[*pixels][rows]
        if residual.basis.free < len(weights):
            weights = np.einsum("pb,byx->pyx", to_planes, weights)
        channels = residual.channels[: len(weights), *points][:, rows]
        ratio[*points][rows] = np.einsum("pyx,pyx->yx", weights, channels) / error
        least[*points][rows] = (
            np.einsum("pyx,pyx,p->yx", weights, weights, residual.floor[: len(weights)]) / error**2
        )

    residual.spread(sample, spans(points[0].stop - points[0].start, 32))
    seen = np.isfinite(ratio) & (least > 0) & residual.usable
    if not seen.any():
        return np.full(lattice.cells, np.nan)
    share = share * seen
    noise = LocalNoise(lattice, share, lattice.cell_sums(share), residual.filters.sigma)
    floor = float(np.median(least[seen][::7]))
    return noise.error(np.where(seen, ratio, 0.0), np.ones(lattice.shape), residual.misfit, floor)


def adaptive_maps(residual: Residual, detection: DetectionMaps, errors: np.ndarray) -> Maps:
    """Apply the cells' weights at every pixel, keeping the best spectrum. The residual's planes must hold the data."""
    vectors = detection.weights.vectors
    fine, n_scales, basis = (
        residual.lattice.every_pixel(),
        residual.filters.n_scales,
        residual.basis,
    )
    maps = Maps.empty(len(basis.mix), residual.shape)
    even = errors / residual.gain
    corrections = (
        None if detection.refinement is None else detection.refinement.corrections.astype(float)
    )
    by_plane = vectors.reshape(len(vectors), basis.free, n_scales, *fine.cells).sum(axis=2)
    by_band = np.einsum("pb,kpyx->kbyx", basis.mix[: basis.free], by_plane)

    def apply(box: Box) -> None:
        tile = LatticeTile(
            residual.filters, fine, _on_fine_lattice(residual, box), residual.planes[-1]
        )
        channels = np.zeros((len(residual.channels), *tile.shape))
        tile.filter(residual.planes, channels)
        valid = residual.planes[-1, residual.margin :, residual.margin :][box] > 0
        gain = np.where(valid & tile.usable, tile.gain, np.nan)
        amplitude = np.array([fine.combine(v, channels, tile.box) for v in vectors])
        if corrections is not None:
            amplitude += [
                upsample(plane, residual.lattice.stride, tile.box) for plane in corrections
            ]
        error = gain * np.array(
            [upsample(plane, residual.lattice.stride, tile.box) for plane in even]
        )
        best, seen = np.nan_to_num(amplitude / error).argmax(axis=0)[None], gain / gain
        maps.amplitude[box] = np.take_along_axis(amplitude, best, 0)[0] * seen
        maps.error[box] = np.take_along_axis(error, best, 0)[0]
        maps.significance[box] = maps.amplitude[box] / maps.error[box]
        for band in range(len(basis.mix)):
            weights = np.array([fine.expand(cells, tile.box) for cells in by_band[:, band]])
            maps.weights[band][box] = np.take_along_axis(weights, best, 0)[0] * seen
        maps.band_amplitude[:, *box] = (
            np.einsum("bp,pyx->byx", basis.unmix, channels[::n_scales]) * seen
        )

    residual.spread(apply, _boxes(residual, 128, 512))
    return maps
