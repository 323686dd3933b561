"""An elliptical Gaussian source seen through a PSF.

A source's *shape* is its own covariance, as (xx, xy, yy). Its *total* is the peak that a point source of the same flux
would have. A shape may be slightly negative, for a source that is narrower than the stated PSF.
"""

import numpy as np
from scipy import fft

from .._kernels.profiles import add_gaussians
from ..physics.beams import GaussianBeam
from ..physics.ellipses import as_shape
from .profiles import Shape

_REACH = 5.7  # sigmas at which a Gaussian is below 1e-7


def transform(psf: Shape, kx: np.ndarray, ky: np.ndarray) -> np.ndarray:
    """Return the Fourier transform of a PSF of peak 1, on the grid of some wavenumbers."""
    if isinstance(psf, GaussianBeam):
        form = psf.xx * kx**2 + 2 * psf.xy * kx * ky[:, None] + psf.yy * ky[:, None] ** 2
        return psf.area * np.exp(-form / 2) + 0j
    y, x = (
        np.arange(-2 * half, 2 * half + 1) / 2 for half in psf.extent
    )  # at half a pixel there is no aliasing
    return (
        np.exp(-1j * np.outer(ky, y)) @ psf(*np.meshgrid(x, y)) @ np.exp(-1j * np.outer(x, kx)) / 4
    )


def extent(psf: Shape, shape: np.ndarray) -> np.ndarray:
    """Return the (..., y or x) distances beyond which sources of (..., 3) shapes are taken as zero."""
    return np.ceil(
        np.hypot(psf.extent, _REACH * np.sqrt(np.maximum(shape[..., [2, 0]], 0)))
    ).astype(int)


def draw_resolved(psf: Shape, shape: np.ndarray, dx: np.ndarray, dy: np.ndarray) -> np.ndarray:
    """Return a source of total 1 on a grid of offsets, a pixel apart, that spans its `extent`."""
    if isinstance(psf, GaussianBeam):
        seen = GaussianBeam(psf.xx + shape[0], psf.yy + shape[2], psf.xy + shape[1])
        return psf.area / seen.area * seen(dx, dy[:, None])
    point = np.zeros((len(dy), len(dx)))
    rows, columns = np.abs(dy) <= psf.extent[0] + 0.5, np.abs(dx) <= psf.extent[1] + 0.5
    point[np.ix_(rows, columns)] = psf(*np.meshgrid(dx[columns], dy[rows]))
    ky, kx = 2 * np.pi * fft.fftfreq(len(dy))[:, None], 2 * np.pi * fft.rfftfreq(len(dx))
    form = shape[0] * kx**2 + 2 * shape[1] * kx * ky + shape[2] * ky**2
    # Sharpening is limited, lest it raise the noise of a measured PSF.
    return fft.irfft2(fft.rfft2(point) * np.exp(np.minimum(-form / 2, 1.0)), point.shape)


def peak_share(psf: Shape, shapes: np.ndarray) -> np.ndarray:
    """Return the peak over the total, for sources of (..., 3) shapes."""
    if isinstance(psf, GaussianBeam):
        xx, xy, yy = np.moveaxis(shapes + as_shape(psf.covariance), -1, 0)
        return psf.area / (2 * np.pi * np.sqrt(xx * yy - xy**2))
    shares = np.ones(shapes.shape[:-1])
    for index in np.ndindex(shares.shape):
        if shapes[index].any():
            hy, hx = extent(psf, shapes[index])
            image = draw_resolved(
                psf, shapes[index], np.arange(-hx, hx + 1.0), np.arange(-hy, hy + 1.0)
            )
            shares[index] = image[hy, hx]
    return shares


def add_resolved(
    plane: np.ndarray, valid: np.ndarray | None, psf: Shape, model: np.ndarray
) -> None:
    """Add a source, given as (x, y, xx, xy, yy, total), to valid pixels."""
    (x, y), shape, total = model[:2], model[2:5], model[5]
    hy, hx = extent(psf, shape).tolist()
    left, top = round(x) - hx, round(y) - hy
    rows = slice(max(top, 0), min(top + 2 * hy + 1, plane.shape[0]))
    columns = slice(max(left, 0), min(left + 2 * hx + 1, plane.shape[1]))
    if rows.start < rows.stop and columns.start < columns.stop:
        image = draw_resolved(
            psf, shape, np.arange(2 * hx + 1) + (left - x), np.arange(2 * hy + 1) + (top - y)
        )
        image = (
            total
            * image[rows.start - top : rows.stop - top, columns.start - left : columns.stop - left]
        )
        plane[rows, columns] += image if valid is None else image * valid[rows, columns]


def add_all_resolved(
    plane: np.ndarray, valid: np.ndarray, psf: Shape, models: np.ndarray
) -> np.ndarray:
    """Add several sources, as `add_resolved` would. Returns the (left, top, right, bottom) pixels of each."""
    centres, reach = np.rint(models[:, :2]).astype(int), extent(psf, models[:, 2:5])[:, ::-1]
    boxes = np.ascontiguousarray(np.hstack([centres - reach, centres + reach]))
    if isinstance(psf, GaussianBeam):
        seen = np.array(models + np.array([0, 0, psf.xx, psf.xy, psf.yy, 0]), order="C")
        seen[:, 5] *= psf.area / (2 * np.pi * np.sqrt(seen[:, 2] * seen[:, 4] - seen[:, 3] ** 2))
        add_gaussians(plane, valid, seen, boxes)
    else:
        for model in models:
            add_resolved(plane, valid, psf, model)
    return boxes
