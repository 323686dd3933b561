"""The finder that learns the background's covariance at the source's own scales."""

from collections.abc import Sequence
from typing import Any

import astropy.units as u

from ..data.types import SpectrumInput, WidthsLike
from .single import SingleFinder, documented


@documented
class AdaptiveILCFinder(SingleFinder):
    """Find sources with weights, over bands and spatial scales, learnt from the local sky.

    This is the deepest finder, and needs no tuning. Each band keeps its own beam, except for the
    few sharpest when components are nulled. If no spectrum is given, it tries a bank of spectra
    that suits the bands, and names the best in the column ``best_spectrum``.

    Parameters
    ----------
    {first}
    {spectrum}
    {null}
    {sizes}
    {sign}
    {common}

    Examples
    --------
    >>> import astro_ilcdetect as ilc
    >>> cube, truth = ilc.simulate.sky(seed=1)
    >>> sources = ilc.AdaptiveILCFinder(5, spectrum="powerlaw:-0.7")(cube)
    >>> len(sources) == len(truth)
    True
    """

    def __init__(
        self,
        threshold: float = 5.0,
        fwhm: WidthsLike | None = None,
        *,
        spectrum: SpectrumInput | None = None,
        null: Sequence[SpectrumInput] | SpectrumInput = (),
        psf: Any = None,
        noise: str = "local",
        sizes: str = "auto",
        max_size: float = 8.0,
        sign: str = "positive",
        bands: Sequence[int] | None = None,
        min_separation: float | u.Quantity | None = None,
        exclude_border: bool = False,
        n_brightest: int | None = None,
        name_prefix: str = "ILC",
        workers: int | None = None,
        progress: bool = True,
    ) -> None:
        super().__init__(locals())
