"""The finder of galaxy clusters, by their Sunyaev-Zeldovich effect."""

from collections.abc import Sequence
from typing import Any

import astropy.units as u

from ..data.types import SpectrumInput, WidthsLike
from .single import SingleFinder, documented


@documented
class ClusterFinder(SingleFinder):
    """Find clusters by matching the pressure profile of Arnaud et al. (2010) in all bands.

    The size is fitted for each cluster. Radio and dusty sources are fitted and removed, but not
    listed; a cluster with one inside is flagged `SourceFlags.CONTAINS_SOURCE`. That needs two bands
    or more, beyond any that nulling uses up.

    The bands need their frequencies, unit and a sky WCS. A map of Compton y needs only
    ``unit="Compton y"``. The table has these further columns, all but the last with an ``_err``:

    ``y0``, ``theta500``
        The central Compton y, which is also ``a``, and the angular radius R500.
    ``y500``
        Compton y integrated over the disc of radius ``theta500``, in arcmin².
    ``fixed_y0``, ``fixed_significance``
        The same place measured with θ500 = 2.4′, as in ACT's catalogues. The maps are for the size
        tried that is nearest to this.

    Parameters
    ----------
    {first}
    theta500 : astropy.units.Quantity, optional
        The sizes to try; a fit stays within their range. By default, 0.5′ to 15′.
    {null}
    {common}

    References
    ----------
    Arnaud, M. et al. 2010, A&A, 517, A92

    Examples
    --------
    >>> import astro_ilcdetect as ilc
    >>> import astropy.units as u
    >>> finder = ilc.ClusterFinder(5, theta500=[1, 2, 4, 8] * u.arcmin)
    """

    def __init__(
        self,
        threshold: float = 5.0,
        fwhm: WidthsLike | None = None,
        *,
        theta500: u.Quantity | None = None,
        null: Sequence[SpectrumInput] | SpectrumInput = (),
        psf: Any = None,
        noise: str = "local",
        bands: Sequence[int] | None = None,
        min_separation: float | u.Quantity | None = None,
        exclude_border: bool = False,
        n_brightest: int | None = None,
        name_prefix: str = "ILC",
        workers: int | None = None,
        progress: bool = True,
    ) -> None:
        super().__init__(locals())
