"""The error that a crowded field adds to a total flux."""

import numpy as np

from .islands import close_pairs, separations
from .likelihood import Sky

#: Neighbours are counted between these distances, in sigmas. Closer ones are often missed.
_NEAREST = 3.0
_FURTHEST = 8.0
_CAN_HIDE = 10.0  # the significance up to which a neighbour may be taken for part of a source


def blending_covariance(
    sky: Sky, detections: np.ndarray, their_errors: np.ndarray, significances: np.ndarray
) -> np.ndarray:
    """Return the covariance of the flux that hidden neighbours give to sources.

    The noise is measured with every detection subtracted, so it leaves out the chance that a
    fainter one lies under a source and was fitted as part of it. Neighbours are as dense there as
    they are seen to be a little further out.

    Parameters
    ----------
    sky : Sky
    detections : numpy.ndarray
        All the field's components.
    their_errors : numpy.ndarray
        (detection, band): the errors of their fluxes.
    significances : numpy.ndarray
        (n,): those of the sources. Only a neighbour that is less significant can hide under one.

    Returns
    -------
    numpy.ndarray
        (n, band, band), in units of each source's own errors. So a neighbour that is bright, but
        is lost in the noise of a filament, says nothing of the fluxes that hide in quiet sky.
    """
    n_bands = detections["flux"].shape[1]
    beams = np.tile(sky.field.psf.typical_shape, (len(detections), 1))
    i, j = close_pairs(detections["xy"], beams, _FURTHEST)
    offsets = detections["xy"][i] - detections["xy"][j]
    is_counted = separations(offsets, beams[i], beams[j]) > _NEAREST**2
    neighbours = np.r_[i[is_counted], j[is_counted]]
    heights = np.abs(detections["significance"])
    neighbours = neighbours[heights[neighbours] < _CAN_HIDE]
    neighbours = neighbours[np.argsort(heights[neighbours])]

    # A neighbour at random adds its flux squared times πσ², the integral of the beam's square.
    fluxes = detections["flux"][neighbours] / their_errors[neighbours]
    products = fluxes[:, :, None] * fluxes[:, None]
    products /= max(len(detections), 1) * (_FURTHEST**2 - _NEAREST**2)
    from_fainter = np.cumsum(np.r_[np.zeros((1, n_bands, n_bands)), products], axis=0)
    return from_fainter[np.searchsorted(heights[neighbours], np.abs(significances))]
