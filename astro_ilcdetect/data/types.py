"""The forms in which users may give each kind of argument."""

from collections.abc import Sequence
from typing import TypeAlias

import astropy.units as u
import numpy as np
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.nddata import NDData
from astropy.table import Table
from numpy.typing import ArrayLike

from ..physics.spectra import Spectrum

#: Maps. A ``SpectralCube`` and a dask array are taken too, without their packages being imported.
MapsLike: TypeAlias = (
    ArrayLike | NDData | fits.HDUList | fits.ImageHDU | fits.PrimaryHDU | Sequence[NDData]
)
#: A width in pixels or as an angle, or one for each band.
WidthsLike: TypeAlias = float | u.Quantity | Sequence[float | u.Quantity] | np.ndarray
#: A model, its text form, or one peak for each band.
SpectrumInput: TypeAlias = Spectrum | str | ArrayLike
#: Sky positions, (x, y) pixels, or a table of either.
PositionsLike: TypeAlias = SkyCoord | Table | ArrayLike
