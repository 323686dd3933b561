"""The PSF that a map's own bright sources show."""

import numpy as np
from astropy.table import QTable
from scipy import ndimage
from scipy.spatial import KDTree

from ..catalog.flags import SourceFlags
from ..catalog.sizes import shapes_of
from ..catalog.table import bands_of
from ..data.cube import BandCube, HealpixCube, cut_out
from ..data.types import MapsLike
from ..io.inputs import as_cube
from ..io.positions import resolve_positions
from ..physics.beams import FWHM_PER_SIGMA
from ..physics.ellipses import principal_variances

_LEAST_SIGNIFICANCE = 20.0  # of a source that is stacked
_MOST_SOURCES = 40  # the brightest hold nearly all the weight
_COMPACT_WIDTH = 1.12  # a source this much wider than the narrowest is taken as resolved
_FAINT_NEIGHBOUR = 0.1  # of a source's significance: a brighter neighbour would distort it
_NEIGHBOUR_MASK = 1.3  # FWHMs around a fainter neighbour that are left out: down to 1 % of it
#: A row within so many FWHMs, and below this share of the source, may be one of the PSF's rings.
_RING_RADIUS, _RING_HEIGHT = 3.0, 0.03
_REACH = 4.0  # FWHMs out to which the PSF is measured: the third ring of an Airy pattern
_FADE = 0.85  # share of that radius beyond which the PSF is tapered to zero
_MARGIN = 8  # pixels over which a spline forgets the edge of a cut-out
_ROUNDS = 3  # of stacking, and fitting each source to the stack
_DISQUALIFYING = (
    SourceFlags.NEAR_EDGE | SourceFlags.MISSING_BAND | SourceFlags.NEGATIVE | SourceFlags.NO_DATA
)


def estimate_psf(data: MapsLike, sources: QTable | None) -> list[np.ndarray]:
    """Measure each band's PSF by stacking the bright, unresolved sources.

    If the stated beam was wrong, true points may have been listed with a size. So the sources used
    are the most compact, whatever their size. Fainter neighbours are left out of the stack.

    Parameters
    ----------
    data : array_like or BandCube
        Flat maps, with beams of at least two pixels.
    sources : astropy.table.QTable
        A finder's table for them.

    Returns
    -------
    list of numpy.ndarray
        For each band of the table, an image on the data's pixels with a peak of 1 at its centre.
        Give the list to a finder or to `read_bands` as ``psf``.

    Examples
    --------
    >>> import astro_ilcdetect as ilc
    >>> cube, _ = ilc.simulate.sky(seed=1, n_sources=5, peak=100)
    >>> psfs = ilc.estimate_psf(cube, ilc.AdaptiveILCFinder(10)(cube))
    >>> len(psfs), float(psfs[0].max())
    (7, 1.0)
    """
    cube = as_cube(data)
    if isinstance(cube, HealpixCube):
        raise ValueError(
            "estimate_psf needs flat maps. Project part of a HEALPix map first, with reproject."
        )
    if sources is None or "fwhm_pixels" not in sources.meta:
        raise ValueError(
            "sources must be a finder's table for these maps, with at least one bright row."
        )
    fwhms = np.atleast_1d(sources.meta["fwhm_pixels"])
    bands = bands_of(sources, len(cube.data))
    if len(fwhms) != len(bands):
        raise ValueError(
            f"sources has {len(fwhms)} bands and the data have {len(bands)}. Give the same maps."
        )
    xy = resolve_positions(sources, cube)[0]
    stars = _choose_stars(sources, xy, fwhms.max())
    significance = np.asarray(sources["significance"])
    return [
        _stack(cube, band, xy, significance, stars, fwhm)
        for band, fwhm in zip(bands, fwhms, strict=True)
    ]


def _choose_stars(sources: QTable, xy: np.ndarray, fwhm: float) -> np.ndarray:
    """Return the indices of the bright, isolated and most compact rows."""
    significance = np.nan_to_num(np.asarray(sources["significance"]))
    usable = (significance > _LEAST_SIGNIFICANCE) & (
        np.asarray(sources["flags"]) & _DISQUALIFYING == 0
    )
    pairs = KDTree(np.nan_to_num(xy)).query_pairs(_REACH * fwhm, output_type="ndarray")
    row, neighbour = np.concatenate([pairs, pairs[:, ::-1]]).T
    usable[row[significance[neighbour] > _FAINT_NEIGHBOUR * significance[row]]] = False
    if not usable.any():
        raise ValueError(
            f"No source is above {_LEAST_SIGNIFICANCE:g} sigma, isolated and clear of the edges, "
            "so the PSF cannot be measured. Give the beam's fwhm."
        )
    shapes, on_sky = shapes_of(sources)
    beam = np.max(sources.meta["fwhm_arcsec"]) / 3600 if on_sky else fwhm
    width = np.sqrt(1 + principal_variances(shapes)[1] * (FWHM_PER_SIGMA / beam) ** 2)
    # If any bright row is unresolved, the beam is about right, and those with a size are real.
    narrow = np.quantile(width[usable], 0.25)
    usable &= width <= (1.0 if narrow == 1 else _COMPACT_WIDTH * narrow)
    return np.flatnonzero(usable)[np.argsort(-significance[usable])][:_MOST_SOURCES]


def _stack(
    cube: BandCube,
    band: int,
    xy: np.ndarray,
    significance: np.ndarray,
    stars: np.ndarray,
    fwhm: float,
) -> np.ndarray:
    half = int(np.ceil(_REACH * fwhm))
    dy, dx = np.mgrid[-half : half + 1, -half : half + 1]
    radius = np.hypot(dx, dy) / half
    outskirts = radius > _FADE
    cutouts = [
        _Cutout(cube, band, xy[star], half, _neighbours(xy, significance, star, fwhm), fwhm)
        for star in stars
    ]
    psf = np.exp(-0.5 * (radius * half * FWHM_PER_SIGMA / fwhm) ** 2)
    for _ in range(_ROUNDS):
        total, weight = np.zeros(psf.shape), np.zeros(psf.shape)
        for cutout in cutouts:
            image, valid, peak = cutout.fit(psf, outskirts)
            total += valid * peak * image
            weight += valid * peak**2
        psf = total / np.maximum(weight, 1e-300)
        if not psf[half, half] > 0:
            raise ValueError(
                f"The bright sources do not show in band {band}. Leave that band out with bands=."
            )
        psf /= psf[half, half]
    return psf * np.sin(np.pi / 2 * np.clip((1 - radius) / (1 - _FADE), 0, 1)) ** 2


def _neighbours(xy: np.ndarray, significance: np.ndarray, star: int, fwhm: float) -> np.ndarray:
    """Return a star's neighbours, but not the faint, close rows that may be part of the PSF."""
    distance = np.hypot(*(xy - xy[star]).T) / fwhm
    is_ring = (distance < _RING_RADIUS) & (significance < _RING_HEIGHT * significance[star])
    return xy[(distance > 0) & (distance < 2 * _REACH) & ~is_ring]


class _Cutout:
    """The pixels around one star, which can be resampled about its centre."""

    def __init__(
        self, cube: BandCube, band: int, xy: np.ndarray, half: int, others: np.ndarray, fwhm: float
    ) -> None:
        self._half = half
        corner = np.rint(xy).astype(int) - half - _MARGIN
        values = cut_out(cube, corner, 2 * (half + _MARGIN) + 1)[band]
        y, x = np.indices(values.shape)
        self._valid = np.isfinite(values)
        nearest = ndimage.distance_transform_edt(
            ~self._valid, return_distances=False, return_indices=True
        )
        self._spline = ndimage.spline_filter(np.nan_to_num(values[*nearest]), 5, mode="nearest")
        for other_x, other_y in others - corner:
            self._valid &= np.hypot(x - other_x, y - other_y) > _NEIGHBOUR_MASK * fwhm
        self._centre = (xy - corner)[::-1]

    def fit(self, psf: np.ndarray, outskirts: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
        """Fit the PSF to the star, and move its centre to suit.

        Returns its image less a sloping background, which of the pixels are valid, and its peak.
        """
        offsets = np.indices(psf.shape) - self._half
        at = offsets + self._centre[:, None, None]
        image = ndimage.map_coordinates(self._spline, at, order=5, mode="nearest", prefilter=False)
        valid = ndimage.map_coordinates(self._valid.astype(float), at, order=1) > 0.99
        plane = np.array([np.ones(psf.shape), *offsets])
        sky = valid & outskirts
        image -= np.tensordot(np.linalg.lstsq(plane[:, sky].T, image[sky])[0], plane, 1)
        # A small shift adds a multiple of the PSF's gradient.
        terms = np.array([psf, *np.gradient(psf)])
        peak, *slopes = np.linalg.lstsq(terms[:, valid].T, image[valid])[0]
        if peak > 0:
            self._centre -= np.clip(np.divide(slopes, peak), -0.5, 0.5)
        return image, valid, max(float(peak), 0.0)
