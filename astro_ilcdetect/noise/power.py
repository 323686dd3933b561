"""The noise's power spectrum over a whole field, and the filter that whitens it."""

from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft, sparse

from .._kernels.cells import multiply_by_cells
from .._kernels.covariance import inverses, update_covariances
from .grids import Grid, read_between

#: A measured covariance must be this many standard deviations from the expected one to replace it.
SIGNIFICANT = 2.5
#: Modes count as having at least this share of the power where the beam's response is a half.
#: Quieter ones would be given a weight that only an exactly known beam could justify.
_LEAST_POWER = 0.01
#: This fraction of a band's power is taken to be independent of the other bands, so that the
#: covariance can be inverted even if one band is a copy of another.
OWN_POWER = 1e-5
_CROWDED = 5.0  # a stamp's mean power over the median pixel's, which is up to 2.2 for noise alone
_MOST_STAMPS = 14  # along each axis: they measure each mode's power to about 7 %
_OVERSAMPLING = 4  # of the whitening filter's table, so that it can be read linearly


@dataclass(frozen=True)
class Whitening:
    """W(k) = P(k)^(-1/2), a symmetric matrix over the bands for each mode."""

    table: np.ndarray  #: (ky, kx, band, band), from the most negative ky and from kx = 0
    spacing: tuple[float, float]  #: between its entries, in cycles a pixel

    def apply(self, modes: np.ndarray, ky: np.ndarray, kx: np.ndarray) -> np.ndarray:
        """Whiten (band, ky, kx) modes in place, and return them."""
        rows, columns = self._places(ky, kx)
        # W is real, so it acts alike on each mode's real and imaginary parts.
        multiply_by_cells(modes.view(np.float32), rows, np.repeat(columns, 2), self.table)
        return modes

    def matrices(self, ky: np.ndarray, kx: np.ndarray) -> np.ndarray:
        """Return W as (ky, kx, band, band)."""
        rows, columns = self._places(ky, kx)
        return read_between(self.table, rows, columns).astype(float)

    def _places(self, ky: np.ndarray, kx: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the fractional rows and columns of the table for some frequencies."""
        last_row, last_column = np.subtract(self.table.shape[:2], 1)
        rows = np.clip(ky / self.spacing[0] + last_row / 2, 0, last_row)
        columns = np.clip(kx / self.spacing[1], 0, last_column)
        return rows, columns


def measure_whitening(
    maps: np.ndarray,
    weight: np.ndarray,
    grid: Grid,
    side: int,
    half_response: np.ndarray,
    floor: float,
) -> Whitening:
    """Measure the power spectrum on square stamps (Welch 1967), and return its whitening filter.

    Parameters
    ----------
    maps : numpy.ndarray
        (band, ny, nx): the residual, with its gaps filled.
    weight : numpy.ndarray
        (ny, nx): the usual noise over the stated noise, and zero in gaps.
    grid : Grid
        That of the maps.
    side : int
        The stamps' side, in samples. The filter reaches half as far.
    half_response : numpy.ndarray
        For each band, the frequency at which its beam falls to a half.
    floor : float
        The least power in any mode.
    """
    modes, coverage = _stamp_modes(maps, weight, side)
    ky = fft.fftfreq(side, grid.y.step)
    kx = fft.rfftfreq(side, grid.x.step)
    ring_width = kx[1]
    ring = np.rint(np.hypot(ky[:, None], kx) / ring_width).astype(int).ravel()
    beam_rings = np.clip(np.rint(half_response / ring_width).astype(int), 1, ring.max())

    # A stamp with a bright source or a cloud must not set the spectrum of the whole field.
    loudness = _loudness(modes, coverage)
    modes /= np.sqrt(np.maximum(loudness, 1), dtype=np.float32)[:, None, None]
    parts = np.concatenate([modes.real, modes.imag]).T.astype(float, order="C")
    by_mode = parts @ parts.swapaxes(1, 2) / coverage.sum()  # (mode, band, band)
    identity = np.eye(len(maps))
    by_mode += identity * (OWN_POWER * by_mode + floor)

    # Half of the plane stands for all of it, so each mode but the first column's counts twice.
    counted = np.tile(np.where(kx > 0, 2.0, 1.0), side)
    in_ring = sparse.csr_array((counted, (ring, np.arange(len(ring)))))
    modes_in_ring = in_ring.sum(axis=1)
    by_ring = (in_ring @ by_mode.reshape(len(ring), -1)).reshape(-1, *identity.shape)
    by_ring /= modes_in_ring[:, None, None]

    # From independent bands, to rings, to single modes: each step only as far as the data insist.
    # The window ties each mode to its neighbours, and half of them repeat the other half.
    samples = coverage.sum()
    ring_samples = samples * modes_in_ring / 2
    rings = update_covariances(by_ring * identity, by_ring, ring_samples, SIGNIFICANT)
    power = update_covariances(rings[ring], by_mode, np.full(len(ring), samples), SIGNIFICANT + 1)

    bands = np.arange(len(maps))
    unshared_power = 1 / inverses(rings, 0.0)[beam_rings, bands, bands]
    power += np.diag(_LEAST_POWER * unshared_power)
    return _whitening(power.reshape(side, len(kx), *identity.shape), grid)


def clear_stamp_side(maps: np.ndarray, weight: np.ndarray, side: int, least: int) -> int:
    """Halve a stamp's side, down to the ``least``, until most stamps hold nothing bright.

    Otherwise the spectrum would be the sources' own, and the filter would be blind to them.
    """
    middle = maps[:, 2:-2, 2:-2]
    curvature = maps[:, 4:, 2:-2] + maps[:, :-4, 2:-2] + maps[:, 2:-2, 4:] + maps[:, 2:-2, :-4]
    curvature -= 4 * middle
    power = np.pad(np.einsum("byx,byx->yx", curvature, curvature), 2) * weight**2
    has_data = weight > 0
    typical = np.median(power[has_data])
    while side > least:
        rows, columns = (_stamp_starts(length, side) for length in weight.shape)
        sums, counts = (
            sliding_window_view(image, (side, side))[rows[:, None], columns].sum(axis=(2, 3))
            for image in (power, has_data)
        )
        is_covered = counts >= counts.max() / 2
        if np.median(sums[is_covered] / counts[is_covered]) <= _CROWDED * typical:
            break
        side = max(2 * (side // 4), least)
    return side


def _stamp_modes(maps: np.ndarray, weight: np.ndarray, side: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the transforms of windowed stamps, and the fraction of each stamp that has data.

    The transforms are (stamp, band, mode).
    """
    hann = np.hanning(side + 2)[1:-1].astype(np.float32)
    window = np.outer(hann, hann)
    rows, columns = (_stamp_starts(length, side) for length in weight.shape)
    corners = tuple(one.ravel() for one in np.meshgrid(rows, columns, indexing="ij"))
    weights = sliding_window_view(weight, (side, side))[corners]
    coverage = np.tensordot(weights > 0, window**2 / np.sum(window**2))
    usable = coverage >= 0.9 * coverage.max()

    every_stamp = np.moveaxis(sliding_window_view(maps, (side, side), axis=(1, 2)), 0, 2)
    stamps = every_stamp[corners[0][usable], corners[1][usable]]
    stamps -= np.tensordot(stamps, window / window.sum())[..., None, None]
    stamps *= window
    modes = fft.rfft2(stamps).reshape(*stamps.shape[:2], -1)
    # One weight for each stamp, since one that varied within it would leak power between modes.
    coverage = np.maximum(coverage[usable], 1e-6)
    mean_weight = np.tensordot(weights[usable], window / window.sum()) / coverage
    modes *= (mean_weight / np.linalg.norm(window))[:, None, None]
    modes[..., 0] = 0  # taking off the mean has emptied it
    return modes, coverage.astype(float)


def _stamp_starts(length: int, side: int) -> np.ndarray:
    """Place stamps symmetrically along an axis, overlapping by up to a half."""
    count = min(2 * length // side - 1, _MOST_STAMPS)
    first_half = np.linspace(0, length - side, count + count % 2)[: (count + 1) // 2].astype(int)
    return np.union1d(first_half, length - side - first_half)


def _loudness(modes: np.ndarray, coverage: np.ndarray) -> np.ndarray:
    """Return each stamp's power, relative to half as much again as the median stamp's."""
    power = modes.real**2 + modes.imag**2
    # A geometric mean is as little moved by a few loud stamps as a median, and is quicker.
    typical = np.exp(np.mean(np.log(power + 1e-30), axis=0))
    relative = np.mean(power / (typical + 1e-30), axis=(1, 2), dtype=float) / coverage
    return relative / (1.5 * np.median(relative) + 1e-30)


def _whitening(power: np.ndarray, grid: Grid) -> Whitening:
    """Tabulate P^(-1/2), smoothed so that the filter ends at half a stamp."""
    side = len(power)
    power[0, 0] = (power[1, 0] + power[0, 1]) / 2
    values, vectors = np.linalg.eigh(power)
    values = np.maximum(values, 1e-14 * values[..., -1:])
    roots = (vectors / np.sqrt(values)[..., None, :]) @ vectors.swapaxes(-1, -2)

    offsets = fft.fftfreq(side, 1 / side).astype(int)
    taper = np.cos(np.pi / 2 * (2 * offsets / side) ** 2) ** 2
    kernel = fft.irfft2(roots.transpose(2, 3, 0, 1), (side, side)) * np.outer(taper, taper)
    fine = _OVERSAMPLING * side
    padded = np.zeros((*kernel.shape[:2], fine, fine), np.float32)
    padded[:, :, offsets[:, None], offsets] = kernel
    rows = np.arange(-fine // 2, fine // 2 + 1)
    table = fft.rfft2(padded).real[:, :, rows].transpose(2, 3, 0, 1)
    spacing = 1 / (fine * grid.y.step), 1 / (fine * grid.x.step)
    return Whitening(np.ascontiguousarray(table), spacing)
