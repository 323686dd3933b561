"""The four finders of Vio, Andreani, Ramos & da Silva (2013)."""

from collections.abc import Sequence
from typing import Any

import astropy.units as u

from ..data.types import SpectrumInput, WidthsLike
from .single import SingleFinder, documented


@documented
class MILCFinder(SingleFinder):
    """Find sources of a known spectrum.

    The bands are given the weights that leave the least scatter in a sliding window.

    Parameters
    ----------
    {first}
    {spectrum}
    {window}
    {sizes}
    {sign}
    {common}

    Examples
    --------
    >>> import astro_ilcdetect as ilc
    >>> finder = ilc.MILCFinder(5, spectrum="powerlaw:-0.7")
    """

    def __init__(
        self,
        threshold: float = 5.0,
        fwhm: WidthsLike | None = None,
        *,
        spectrum: SpectrumInput | None = None,
        window: int | tuple[int, int] | None = None,
        degree: int = 1,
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


@documented
class MMILCFinder(SingleFinder):
    """Find sources of a known spectrum, as `MILCFinder` does, while nulling given components.

    Parameters
    ----------
    {first}
    {spectrum}
    {null}
    {window}
    {sizes}
    {sign}
    {common}

    Examples
    --------
    >>> import astro_ilcdetect as ilc
    >>> finder = ilc.MMILCFinder(5, spectrum="powerlaw:-0.7", null=["cmb", "tsz"])
    """

    def __init__(
        self,
        threshold: float = 5.0,
        fwhm: WidthsLike | None = None,
        *,
        spectrum: SpectrumInput | None = None,
        null: Sequence[SpectrumInput] | SpectrumInput = ("cmb", "tsz"),
        window: int | tuple[int, int] | None = None,
        degree: int = 1,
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


@documented
class NPMILCFinder(SingleFinder):
    """Find sources of any spectrum and either sign.

    The bands' weights are the unit vector that leaves the least scatter.

    Parameters
    ----------
    {first}
    {window}
    {sizes}
    {common}

    Examples
    --------
    >>> import astro_ilcdetect as ilc
    >>> finder = ilc.NPMILCFinder(5)
    """

    def __init__(
        self,
        threshold: float = 5.0,
        fwhm: WidthsLike | None = None,
        *,
        window: int | tuple[int, int] | None = None,
        degree: int = 1,
        psf: Any = None,
        noise: str = "local",
        sizes: str = "auto",
        max_size: float = 8.0,
        bands: Sequence[int] | None = None,
        min_separation: float | u.Quantity | None = None,
        exclude_border: bool = False,
        n_brightest: int | None = None,
        name_prefix: str = "ILC",
        workers: int | None = None,
        progress: bool = True,
    ) -> None:
        super().__init__(locals())


@documented
class NPMMILCFinder(SingleFinder):
    """Find sources of any spectrum, as `NPMILCFinder` does, while nulling given components.

    Parameters
    ----------
    {first}
    {null}
    {window}
    {sizes}
    {common}

    Examples
    --------
    >>> import astro_ilcdetect as ilc
    >>> finder = ilc.NPMMILCFinder(5, null=["cmb", "tsz"])
    """

    def __init__(
        self,
        threshold: float = 5.0,
        fwhm: WidthsLike | None = None,
        *,
        null: Sequence[SpectrumInput] | SpectrumInput = ("cmb", "tsz"),
        window: int | tuple[int, int] | None = None,
        degree: int = 1,
        psf: Any = None,
        noise: str = "local",
        sizes: str = "auto",
        max_size: float = 8.0,
        bands: Sequence[int] | None = None,
        min_separation: float | u.Quantity | None = None,
        exclude_border: bool = False,
        n_brightest: int | None = None,
        name_prefix: str = "ILC",
        workers: int | None = None,
        progress: bool = True,
    ) -> None:
        super().__init__(locals())
