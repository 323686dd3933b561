"""Nulling without smoothing every band to the widest beam.

A diffuse component cancels only between maps that share a beam, but the bands need not all share
one. They are sorted into *tiers*. The first tier holds just enough of the sharpest bands to do the
nulling. Each wider tier keeps its own beam, and is cleaned with smoothed copies of the sharper
bands. So each plane has the beam of one tier.
"""

import numpy as np
from scipy import linalg

from ..models.psf import mean_variance
from ..physics.beams import Beam
from .constraints import Basis, independent, make_basis
from .matching import common_beam, kept_by_smoothing, matching_kernel, smooth_band

#: A beam up to this many times wider joins the tier below, because the kernels make up for so
#: slight a smoothing.
_WIDER = 1.3


def tier_beams(psfs: tuple[Beam, ...], nulls: np.ndarray) -> tuple[Beam, ...]:
    """Return the beam of each band's tier."""
    widths = np.sqrt([mean_variance(psf) for psf in psfs])
    order, beams = np.argsort(widths, kind="stable"), list(psfs)
    start, end = 0, len(nulls) + 1
    while end < len(order) and not independent(nulls[:, order[:end]]):
        end += 1
    while start < len(order):
        end = int(np.searchsorted(widths[order], _WIDER * widths[order[min(end, len(order)) - 1]]))
        beam = common_beam(tuple(psfs[band] for band in np.sort(order[:end])))
        for band in order[start:end]:
            beams[band] = beam
        start, end = end, end + 1
    return tuple(beams)


def tiered_basis(
    spectra: np.ndarray, nulls: np.ndarray, beams: tuple[Beam, ...], noise: np.ndarray
) -> tuple[Basis, tuple[Beam, ...]]:
    """Return a basis in which each plane uses only its own tier and sharper bands.

    Each plane's beam is returned too. The planes are independent for the given ``noise`` of each
    band, so little is lost by not mixing them at one beam.
    """
    tiers = sorted(set(beams), key=mean_variance)
    if len(tiers) == 1:
        return make_basis(spectra, nulls), beams
    tier_of = np.array([tiers.index(beam) for beam in beams])
    scaled = nulls / noise / np.linalg.norm(nulls / noise, axis=1, keepdims=True)
    free = np.empty((0, len(beams)))
    for tier in range(len(tiers)):
        wider = np.eye(len(beams))[tier_of > tier]
        rotation = linalg.svd(np.vstack([scaled, free, wider]))[2]
        new = rotation[len(scaled) + len(free) + len(wider) :]
        free = np.vstack([free, new * (tier_of <= tier)])
    aside = linalg.qr((scaled * (tier_of == 0)).T, mode="economic")[0].T * (tier_of == 0)
    mix = np.vstack([free, aside]) / noise

    plane_tiers = np.r_[np.sort(tier_of)[len(nulls) :], np.zeros(len(nulls), int)]
    like = np.searchsorted(plane_tiers[: len(free)], tier_of)
    responses = np.ascontiguousarray(spectra @ mix[: len(free)].T)
    basis = Basis(mix, np.ascontiguousarray(np.linalg.inv(mix)), len(free), responses, like)
    return basis, tuple(tiers[tier] for tier in plane_tiers)


def coverage_of_tiers(valid: np.ndarray, beams: tuple[Beam, ...]) -> np.ndarray:
    """Return the pixels at which each band can be cleaned.

    Closer to an edge, the sharper tiers do better without that band.
    """
    sharpest, covered = min(beams, key=mean_variance), valid.copy()
    for band, beam in enumerate(beams):
        if (kernel := matching_kernel(sharpest, beam)) is not None:
            covered[band] = kept_by_smoothing(valid[band], kernel)
    return covered


def mix_tiers(
    bands: np.ndarray,
    valid: np.ndarray,
    psfs: tuple[Beam, ...],
    basis: Basis,
    beams: tuple[Beam, ...],
) -> tuple[np.ndarray, np.ndarray]:
    """Smooth bands, which have some ``psfs``, to the ``beams`` of the planes that they enter.

    Returns the bands that would give the same planes by mixing alone, and the pixels that are valid
    in every plane.
    """
    planes, common = np.zeros(bands.shape), np.logical_and.reduce(valid)
    for beam in dict.fromkeys(beams):
        rows = [plane for plane, own in enumerate(beams) if own == beam]
        for band in np.flatnonzero(basis.mix[rows].any(axis=0)):
            image, kernel = np.where(valid[band], bands[band], 0), matching_kernel(psfs[band], beam)
            if kernel is not None:
                image, kept = smooth_band(bands[band], valid[band], kernel)
                common &= kept
            for plane in rows:
                planes[plane] += basis.mix[plane, band] * image
    return np.tensordot(basis.unmix, planes, 1).astype(bands.dtype), common
