"""A second filter for the adaptive finder's amplitude maps, matched to the noise that is left in them.

The first kernels are short and round, so they let through some of a steep background, and any stripes. Once the
sources are off, a map's own power spectrum P shows what is left. Filtering it by the source's transform over P gives
the least noise. That changes the map by a *correction* in which a point source, of any spectrum, gives nothing at
its centre. So the correction can be added to amplitudes that are already fitted.
"""

from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np
from scipy import fft

from .._kernels.cells import regression_sums
from .._kernels.interpolate import highest_ratio
from ..filtering.design import FilterSet
from ..filtering.lattice import smooth
from ..filtering.residual import Residual
from ..pieces import Box, bounds_of, shape_of, widened
from .errors import ErrorMaps
from .noise import LONG, TINY

_STAMP = 64.0  # PSF sigmas: the side of the stamps on which P is measured, and so of the filter
_MOST_STAMPS = 18  # along each axis: so many give P to 5 %, which costs 0.15 % in noise
_WHOLE = 0.9  # the share of a stamp that must be usable
_OVERLAPPING = 0.5  # of an independent stamp: the worth of one that its neighbours overlap by half
_CLIP = 5.0  # sigmas: anything higher is a source that could not be taken off, and must not ring
_CAUTION = 0.1  # of the usual power: the filter is held near 1 where P is below this, lest it raise the longest waves
_WORTHWHILE = 0.96  # of the variance: 2 % in significance, which is twice what white noise gives
_SPARSE = 0.9  # the share of the noise that the fits must have left, for P to be the noise's own
_TILE = 440  # points along the side of a piece that is filtered at once, which then stays in the processor's cache


class Refinement(NamedTuple):
    """What the second filters do to each spectrum's map."""

    corrections: np.ndarray  #: (spectrum, y, x): to add to the amplitudes
    factors: np.ndarray  #: (spectrum, cell y, cell x): what then multiplies their errors
    density: float  #: what multiplies the number of noise peaks


class SecondFilter(NamedTuple):
    """The filter for one map."""

    correction: np.ndarray  #: its kernel, less the identity
    density: float


def refine(
    residual: Residual,
    amplitudes: np.ndarray,
    errors: ErrorMaps,
    vectors: np.ndarray,
    counts: np.ndarray,
) -> Refinement | None:
    """Find the corrections of some maps, given their weights and each cell's points. None if none is worthwhile."""
    lattice = residual.lattice
    side = 2 * fft.next_fast_len(round(_STAMP * residual.filters.sigma / lattice.stride / 2))
    corners, samples = _place_stamps(residual.usable, side)
    # A filter learnt from n stamps seems better than it is by 1 / n, and is worse than the best by as much.
    bar = _WORTHWHILE / (1 + 2 / (samples + TINY))
    if bar < _WORTHWHILE**3 or counts.sum() < _SPARSE * np.count_nonzero(residual.usable):
        return None

    corrections, factors = np.zeros(amplitudes.shape, amplitudes.dtype), np.ones_like(errors.levels)
    transforms, z, densities = (
        _source_transforms(residual.filters, lattice.stride, side),
        lattice.new_map(),
        [],
    )
    for index, amplitude in enumerate(amplitudes):
        error = errors.one(index)
        residual.spread(partial(_standardise, amplitude, error, residual.misfit, z), residual.boxes)
        weights = np.average(
            vectors[index].reshape(len(vectors[index]), -1), axis=1, weights=counts.ravel()
        )
        by_channel = weights[:, None, None] * transforms[: len(weights)]
        by_plane = by_channel.reshape(-1, residual.filters.n_scales, *transforms.shape[1:]).sum(
            axis=1
        )
        if second := design_filter(_power(residual, z, corners, side), by_plane, bar):
            factors[index] = _correct(residual, z, second.correction, error, corrections[index])
        densities.append(second.density if second else 1.0)
    return (
        Refinement(corrections, factors, float(np.mean(densities))) if factors.min() < 1 else None
    )


def design_filter(power: np.ndarray, responses: np.ndarray, bar: float) -> SecondFilter | None:
    """Return the filter of least variance that keeps each of some responses; None if it leaves more than ``bar``.

    ``power`` and the (response, ky, kx) transforms are on the half plane of a square's real FFT.
    """
    side = len(power)
    ky, kx = 2 * np.pi * fft.fftfreq(side)[:, None], 2 * np.pi * fft.rfftfreq(side)
    modes = np.where((kx == 0) | (kx == kx[-1]), 1.0, 2.0)  # most stand for their conjugates too
    variance = np.sum(modes * power)
    if not variance > 0:
        return None
    # Minimise Σ P W² + caution (W - 1)², with a Lagrange multiplier for each response.
    caution = _CAUTION * np.sum(modes * power**2) / variance
    free_gain, yielding = caution / (power + caution), responses / (power + caution)
    lost = np.sum(modes * responses * (1 - free_gain), axis=(1, 2))
    multipliers = np.linalg.lstsq(
        np.tensordot(modes * responses, yielding, ((1, 2), (1, 2))), lost, rcond=1e-6
    )[0]
    gain = free_gain + np.tensordot(multipliers, yielding, 1)

    before, after = modes * power, modes * power * gain**2
    if after.sum() > bar * variance:
        return None
    density = np.average(kx**2 + ky**2, weights=after) / np.average(kx**2 + ky**2, weights=before)
    return SecondFilter(fft.fftshift(fft.irfft2(gain - 1))[1:, 1:], float(density))


def _place_stamps(usable: np.ndarray, side: int) -> tuple[list[tuple[int, int]], float]:
    """Return the (y, x) corners of stamps that are nearly whole, and how many independent ones they are worth."""
    counts = [min(max(2 * length // side - 1, 0), _MOST_STAMPS) for length in usable.shape]
    rows, columns = (
        np.linspace(0, n - side, count).round().astype(int)
        for n, count in zip(usable.shape, counts, strict=True)
    )
    stamps = {
        (y, x): usable[y : y + side : 4, x : x + side : 4]
        for y in rows.tolist()
        for x in columns.tolist()
    }
    corners = [
        corner for corner, stamp in stamps.items() if np.count_nonzero(stamp) > _WHOLE * stamp.size
    ]
    tiling = usable.size / side**2 / max(len(rows) * len(columns), 1)  # 1 if they just touch
    return corners, len(corners) * float(np.clip(np.sqrt(tiling), _OVERLAPPING, 1.0))


@lru_cache(maxsize=32)
def _source_transforms(filters: FilterSet, stride: int, side: int) -> np.ndarray:
    """Return (channel, ky, kx): the transform, on a stamp of the lattice, of a point source in each channel."""
    at = np.arange(-filters.footprint, filters.footprint + 1)
    on_lattice = at % stride == 0
    wrapped = at[on_lattice] // stride % side
    transforms = []
    for responses in filters.point_responses:
        stamps = np.zeros((len(responses), side, side))
        for stamp, response in zip(stamps, responses, strict=True):
            np.add.at(stamp, np.ix_(wrapped, wrapped), response[np.ix_(on_lattice, on_lattice)])
        transforms.append(fft.rfft2(stamps).real)
    return np.concatenate([transforms[psf] for psf in filters.psf_of])


def _standardise(
    amplitude: np.ndarray, error: ErrorMaps, misfit: np.ndarray | None, out: np.ndarray, box: Box
) -> None:
    """Fill a box with a map over its error, with what is not noise held down."""
    highest_ratio(amplitude[None], error.levels, error.patterns, box, out, absolute=False)
    if misfit is not None:
        out[box] /= misfit[box]
    np.clip(out[box], -_CLIP, _CLIP, out=out[box])


def _power(
    residual: Residual, z: np.ndarray, corners: list[tuple[int, int]], side: int
) -> np.ndarray:
    """Return the summed power spectra of some tapered stamps."""
    line = np.sin(np.pi * (np.arange(side) + 0.5) / side).astype(z.dtype)
    taper = np.outer(line, line)

    def of_some(first: int) -> np.ndarray:
        stamps = np.array(
            [z[y : y + side, x : x + side] for y, x in corners[first : first + _MOST_STAMPS]]
        )
        modes = fft.rfft2(stamps * taper)
        return np.sum(modes.real**2 + modes.imag**2, axis=0, dtype=float)

    return np.sum(residual.spread(of_some, range(0, len(corners), _MOST_STAMPS)), axis=0)


def _correct(
    residual: Residual, z: np.ndarray, kernel: np.ndarray, error: ErrorMaps, out: np.ndarray
) -> np.ndarray:
    """Fill in a map's correction, as far as it helps around each place. Returns the cells' factors for the error."""
    lattice, half = residual.lattice, len(kernel) // 2
    boxes = lattice.tiles(_TILE * lattice.stride, _TILE * lattice.stride)
    shape = [
        fft.next_fast_len(longest + 2 * half, real=True)
        for longest in np.max([*map(shape_of, boxes)], axis=0)
    ]
    transform, sums = fft.rfft2(kernel.astype(z.dtype), shape), np.empty((3, *lattice.cells))

    def convolve(box: Box) -> None:
        around = widened(box, half, lattice.whole)
        modes = fft.rfft2(z[around], shape)
        modes *= transform
        whole = fft.irfft2(modes, shape, overwrite_x=True)
        y, x = (
            slice(p.start - a.start + half, p.stop - a.start + half)
            for p, a in zip(box, around, strict=True)
        )
        regression_sums(
            z, np.ascontiguousarray(whole[y, x]), residual.usable, bounds_of(box), out, sums
        )

    residual.spread(convolve, boxes)
    # The sky may differ from place to place, so the share that is taken is a local regression.
    own, shared, added = smooth(sums, LONG)
    share = np.clip(-shared / (added + TINY), 0.0, 1.0)
    to_amplitude = share * error.levels

    def scale(box: Box) -> None:
        lattice.combine(to_amplitude, out[None], box, out=out)
        out[box] *= error.patterns[0][box]

    residual.spread(scale, boxes)
    return np.sqrt(1 + share * (2 * shared + share * added) / (own + TINY))
