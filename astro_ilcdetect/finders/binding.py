"""A multi-band catalogue, offered to photutils as a finder for one image."""

import warnings
from typing import Any

import numpy as np
from astropy.table import QTable
from photutils.detection import StarFinderBase
from photutils.utils.exceptions import NoDetectionsWarning

from ..filtering.design import default_window
from ..filtering.profiles import Shape


class BoundFinder(StarFinderBase):
    """See `astro_ilcdetect.Finder.bind`."""

    def __init__(self, sources: QTable, bands: Any, psf: Shape) -> None:
        self._sources, self._bands, self._psf = sources, bands, psf

    def __repr__(self) -> str:
        return (
            f"<finder bound to {len(self._sources)} sources in a cube of shape {self._bands.shape}>"
        )

    def __call__(self, data: Any, mask: Any = None) -> QTable | None:
        """Do the same as `find_stars`."""
        return self.find_stars(data, mask)

    def find_stars(self, data: Any, mask: Any = None) -> QTable | None:
        """Return the sources that are unmasked and still in an image, or None."""
        image = np.array(data, float)
        if image.shape != self._bands.shape[1:]:
            raise ValueError(
                f"The image has shape {image.shape}, but the bound cube's maps are {self._bands.shape[1:]}."
            )
        if mask is not None:
            image[np.asarray(mask, bool)] = np.nan
        xy = np.column_stack([self._sources["x_centroid"], self._sources["y_centroid"]])
        original = self._original(image, xy)
        kept = self._sources[
            np.array([self._remains(image, original, *position) for position in xy], bool)
        ]
        if not len(kept):
            warnings.warn("No sources were found.", NoDetectionsWarning, stacklevel=2)
            return None
        kept["id"] = np.arange(1, len(kept) + 1)
        return kept

    def _window(self, x: float, y: float) -> tuple[slice, slice]:
        hy, hx = (size // 2 for size in default_window(self._psf))
        return slice(max(round(y) - hy, 0), round(y) + hy + 1), slice(
            max(round(x) - hx, 0), round(x) + hx + 1
        )

    def _original(self, image: np.ndarray, xy: np.ndarray) -> np.ndarray:
        """Rebuild the image as it was before any subtraction, from how its noise matches the bands'."""
        clear = image.copy()
        for position in xy:
            clear[self._window(*position)] = np.nan
        bands, step = (
            np.nan_to_num(np.asarray(self._bands), posinf=0, neginf=0),
            len(image) // 300 + 1,
        )
        wanted = np.diff(
            (clear if np.isfinite(clear).sum() > 50 * len(bands) else image)[::step], 2
        ).ravel()
        offered = np.diff(bands[:, ::step].astype(float), 2).reshape(len(bands), -1)[
            :, np.isfinite(wanted)
        ]
        shares = np.linalg.lstsq(offered.T, wanted[np.isfinite(wanted)])[0]
        return np.einsum("b,byx->yx", shares, bands)

    def _remains(self, image: np.ndarray, original: np.ndarray, x: float, y: float) -> bool:
        window = self._window(x, y)
        valid = np.isfinite(image[window])
        dy, dx = (
            np.indices(valid.shape)
            + np.array([window[0].start - y, window[1].start - x])[:, None, None]
        )
        if not valid.flat[np.argmin(dx**2 + dy**2)]:
            return False
        model = np.array([self._psf(dx, dy), np.ones_like(dx), dx, dy])[:, valid].T
        now, before = np.linalg.lstsq(
            model, np.column_stack([image[window][valid], original[window][valid]])
        )[0][0]
        return bool(abs(now - before) <= 0.3 * abs(before))
