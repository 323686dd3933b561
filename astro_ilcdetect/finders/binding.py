"""A multi-band catalogue, offered to photutils as a finder for one image.

photutils subtracts what it has fitted and asks again. The image is a combination of the bands, so
it can be rebuilt as it was at first. A source has been subtracted if the two differ around it.
"""

import math
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from astropy.table import QTable
from photutils.detection import StarFinderBase
from photutils.utils.exceptions import NoDetectionsWarning
from scipy.spatial import KDTree

_WINDOW_RADIUS = 1.25  # FWHMs: a Gaussian is down to 1 % there
_NEIGHBOUR_RADIUS = 3.5  # FWHMs within which another source's model reaches a window
_NEIGHBOUR_MISFIT = 0.03  # share of a subtracted neighbour that its model here may fail to match
_N_CONTROLS = 7  # along each axis: places that show how much the image has changed everywhere
_ABOVE_CONTROLS = 10.0  # a subtracted background seldom curves this much more than is usual
#: A change, as a share of the image's structure there, that is rounding; and one that is certain.
_ROUNDING, _CERTAIN = 1e-3, 0.3
_MOST_ROWS = 300  # of the image, which are enough to find its share of each band
_PIXELS_PER_SHARE = 50  # the fewest from which one band's share is found

Window = tuple[slice, slice]


class BoundFinder(StarFinderBase):
    """See `astro_ilcdetect.Finder.bind`.

    Parameters
    ----------
    sources : astropy.table.QTable
        The catalogue of the bands.
    bands : array_like
        (Nf, ny, nx).
    psf : callable
        The PSF, as a function of offsets (dx, dy) in pixels.
    """

    def __init__(self, sources: QTable, bands: Any, psf: Callable[[Any, Any], Any]) -> None:
        self._sources = sources
        self._bands = bands
        self._psf = psf
        self._fwhm = max(sources.meta["fwhm_pixels"])
        self._xy = np.column_stack([sources["x_centroid"], sources["y_centroid"]])
        self._offered = np.zeros(len(sources), bool)

    def __repr__(self) -> str:
        shape = self._bands.shape
        return f"<finder bound to {len(self._sources)} sources in a cube of shape {shape}>"

    def __call__(self, data: Any, mask: Any = None) -> QTable | None:
        """Do the same as `find_stars`."""
        return self.find_stars(data, mask)

    def find_stars(self, data: Any, mask: Any = None) -> QTable | None:
        """Return the sources that are unmasked and have not been subtracted from an image.

        A fit can run away from a faint source, and leave it in the image. So if at least half of
        the sources of the last answer have been subtracted, the rest are not offered again.

        Parameters
        ----------
        data : array_like
            (ny, nx): one band or a linear combination of them, less any smooth background.
        mask : array_like, optional
            Pixels to ignore.

        Returns
        -------
        astropy.table.QTable or None
            None, with a `~photutils.utils.NoDetectionsWarning`, if no source is left.
        """
        image = np.array(data, float)
        if image.shape != self._bands.shape[1:]:
            raise ValueError(
                f"The image has shape {image.shape}, "
                f"but the bound cube's maps are {self._bands.shape[1:]}."
            )
        if mask is not None:
            image[np.asarray(mask, bool)] = np.nan
        x, y = np.clip(np.rint(self._xy).astype(int), 0, np.array(image.shape[::-1]) - 1).T
        is_unmasked = np.isfinite(image[y, x])
        is_subtracted = self._subtracted(image, is_unmasked)
        remain = is_unmasked & ~is_subtracted
        if self._offered.any() and is_subtracted[self._offered].mean() >= 0.5:
            remain &= ~self._offered
        else:
            self._offered = remain
        kept = self._sources[remain]
        if not len(kept):
            warnings.warn("No sources were found.", NoDetectionsWarning, stacklevel=2)
            return None
        kept["id"] = np.arange(1, len(kept) + 1)
        return kept

    def _subtracted(self, image: np.ndarray, is_unmasked: np.ndarray) -> np.ndarray:
        """Say which of the unmasked sources have been subtracted from an image."""
        original = self._original(image)
        change = image - original
        usual_change = self._usual_change(change)
        nearby = KDTree(self._xy).query_ball_point(self._xy, _NEIGHBOUR_RADIUS * self._fwhm)
        is_subtracted = np.zeros(len(self._xy), bool)
        for row in np.flatnonzero(is_unmasked):
            window = self._window(*self._xy[row])
            neighbours = self._xy[[other for other in nearby[row] if other != row]]
            structure = self._structure(original, window)
            whole_change = self._structure(change, window)
            own_change = self._structure(change, window, neighbours)
            allowed = max(
                _ROUNDING * structure,
                _ABOVE_CONTROLS * usual_change,
                _NEIGHBOUR_MISFIT * whole_change,
            )
            is_subtracted[row] = own_change > min(allowed, _CERTAIN * structure)
        return is_subtracted

    def _window(self, x: float, y: float) -> Window:
        half = max(math.ceil(_WINDOW_RADIUS * self._fwhm), 3)
        rows, columns = (slice(max(round(at) - half, 0), round(at) + half + 1) for at in (y, x))
        return rows, columns

    def _original(self, image: np.ndarray) -> np.ndarray:
        """Rebuild the image as it was at first, from the bands that share its noise."""
        bands = np.nan_to_num(np.asarray(self._bands), posinf=0, neginf=0)
        between_sources = image.copy()
        for position in self._xy:
            between_sources[self._window(*position)] = np.nan
        if np.isfinite(between_sources).sum() > _PIXELS_PER_SHARE * len(bands):
            image = between_sources
        # Second differences keep the noise, and drop a smooth background.
        step = len(image) // _MOST_ROWS + 1
        wanted = np.diff(image[::step], 2).ravel()
        offered = np.diff(bands[:, ::step].astype(float), 2).reshape(len(bands), -1)
        known = np.isfinite(wanted)
        shares = np.linalg.lstsq(offered[:, known].T, wanted[known])[0]
        return np.einsum("b,byx->yx", shares, bands)

    def _usual_change(self, change: np.ndarray) -> float:
        """Return how much the image has changed at a typical place, as by losing a background."""
        ys, xs = (np.linspace(0, size - 1, _N_CONTROLS + 2)[1:-1] for size in change.shape)
        controls = [self._structure(change, self._window(x, y)) for x in xs for y in ys]
        changed = [value for value in controls if np.isfinite(value)]
        return float(np.median(changed)) if changed else 0.0

    def _structure(self, image: np.ndarray, window: Window, neighbours: Any = ()) -> float:
        """Return the rms that is left in a window once a background and neighbours are fitted."""
        y, x = np.nonzero(np.isfinite(image[window]))
        if not len(x):
            return np.nan
        terms = [np.ones(len(x)), x, y, x * x, x * y, y * y]
        for across, down in np.reshape(neighbours, (-1, 2)) - (window[1].start, window[0].start):
            profile = self._psf(x - across, y - down)
            terms += [profile, profile * x, profile * y]  # photutils may have moved it a little
        model, values = np.transpose(terms), image[window][y, x]
        return float(np.std(values - model @ np.linalg.lstsq(model, values)[0]))
