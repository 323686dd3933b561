"""The PSF of a block: its beams in pixels, how they vary over it, and the map-maker's filter."""

from collections.abc import Callable, Sequence

import numpy as np

from ..data.description import BandDescription
from ..models.psf import PSF, Response
from ..noise.grids import Axis, Grid, values_at
from ..physics.beams import Beam
from ..physics.ellipses import as_shape
from ..physics.geometry import to_lonlat
from ..physics.transfer import Transfer
from ..tiling.blocks import SkyBlock

_NODES = 25  # along each side of a block, at which the beams are worked out
_EVEN = 2e-3  # of a beam's variance: a change this small is not followed


def block_psf(
    description: BandDescription,
    block: SkyBlock,
    bands: Sequence[int],
    beams: Sequence[Beam],
    origin: np.ndarray,
) -> PSF:
    """Return the PSF of maps whose pixel (0, 0) is at (x, y) = ``origin`` in the block's image.

    Each map has one of ``beams``, which varies and is filtered as one of the cube's ``bands`` is.
    """
    transfers = description.transfers or (None,) * len(description.known_beams())
    responses = tuple(_in_pixels(transfers[band], block.jacobian) for band in bands)
    return PSF(tuple(beams), _widening(description, block, bands, beams, origin), responses)


def sky_beam_ratios(description: BandDescription, lonlat: np.ndarray) -> np.ndarray:
    """Return the (n, band) solid angles of the beams at some places, over the usual ones."""
    ratios = np.ones((len(lonlat), len(description.known_beams())))
    for band, psf_map in enumerate(description.psf_maps or ()):
        if psf_map is not None and len(lonlat) and description.sky_beams is not None:
            local = psf_map.covariance(lonlat, description.grid.frame)
            usual = description.sky_beams[band].covariance
            ratios[:, band] = np.sqrt(np.linalg.det(local) / np.linalg.det(usual))
    return ratios


def _in_pixels(transfer: Transfer | None, jacobian: np.ndarray | None) -> Response | None:
    if transfer is None or jacobian is None:
        return None
    width, height = np.radians(np.linalg.norm(jacobian, axis=0))
    return lambda ky, kx: transfer(2 * np.pi * kx / width, 2 * np.pi * ky / height)


def _widening(
    description: BandDescription,
    block: SkyBlock,
    bands: Sequence[int],
    beams: Sequence[Beam],
    origin: np.ndarray,
) -> Callable[[np.ndarray], np.ndarray] | None:
    """Tabulate what a PSF map and the projection add to the beams' covariances in pixels."""
    if block.wcs is None or block.jacobian is None:
        return None
    y, x = (
        Axis(_NODES, side.start, max(side.stop - 1 - side.start, 1) / (_NODES - 1))
        for side in block.box
    )
    nodes = np.stack(np.meshgrid(x.positions, y.positions), axis=-1).reshape(-1, 2)
    to_pixels = np.linalg.inv(block.local_jacobians(nodes))
    to_usual_pixels = np.linalg.inv(block.jacobian)

    table = np.zeros((len(nodes), len(bands), 3))
    for column, band in enumerate(bands):
        stated = description.known_beams()[band]
        psf_map = (description.psf_maps or {band: None})[band]
        if not stated.on_sky and psf_map is None:
            continue
        usual = stated.covariance if stated.on_sky else stated.in_degrees(block.jacobian).covariance
        local = usual
        if psf_map is not None:
            local = psf_map.covariance(to_lonlat(block.wcs, nodes), description.grid.frame)
        change = to_pixels @ local @ to_pixels.swapaxes(1, 2)
        table[:, column] = as_shape(change - to_usual_pixels @ usual @ to_usual_pixels.T)

    variances = np.array([np.trace(beam.covariance) / 2 for beam in beams])[:, None]
    if description.psf_maps is None:
        # Far out on an all-sky projection the beam is no longer an ellipse at all.
        table[~np.all(np.abs(table) < 8 * variances, axis=(1, 2))] = 0
    if np.all(np.abs(table) < _EVEN * variances):
        return None
    values, grid = table.reshape(_NODES, _NODES, -1, 3), Grid(y, x, (0.0, 0.0))
    return lambda xy: values_at(values, grid, xy + origin)
