"""The four finders of Vio, Andreani, Ramos & da Silva (2013)."""

from collections.abc import Sequence
from typing import Any

from ..data.types import SpectrumInput, WidthsLike
from .single import SingleFinder, documented


def _required(spectrum: SpectrumInput | None) -> SpectrumInput:
    if spectrum is None:
        raise TypeError(
            "This finder needs a spectrum, such as spectrum='powerlaw:-0.7'. "
            "AdaptiveILCFinder and the NP finders work without one."
        )
    return spectrum


@documented
class MILCFinder(SingleFinder):
    """Find sources of a known spectrum, with the band weights that leave the least scatter in a sliding window.

    Parameters
    ----------
    {first}
    {spectrum}
    {window}
    {common}
    """

    def __init__(
        self,
        threshold: float = 5.0,
        fwhm: WidthsLike | None = None,
        *,
        spectrum: SpectrumInput | None = None,
        window: int | tuple[int, int] | None = None,
        degree: int = 1,
        **common: Any,
    ) -> None:
        own = {"spectrum": _required(spectrum), "window": window, "degree": degree}
        super().__init__(threshold, fwhm, own, **common)


@documented
class MMILCFinder(SingleFinder):
    """Find sources of a known spectrum, as `MILCFinder` does, with weights that null given components.

    Parameters
    ----------
    {first}
    {spectrum}
    {null}
    {window}
    {common}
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
        **common: Any,
    ) -> None:
        own = {"spectrum": _required(spectrum), "null": null, "window": window, "degree": degree}
        super().__init__(threshold, fwhm, own, **common)


@documented
class NPMILCFinder(SingleFinder):
    """Find sources of any spectrum and either sign, with the unit vector of weights that leaves the least scatter.

    Parameters
    ----------
    {first}
    {window}
    {common}
    """

    def __init__(
        self,
        threshold: float = 5.0,
        fwhm: WidthsLike | None = None,
        *,
        window: int | tuple[int, int] | None = None,
        degree: int = 1,
        **common: Any,
    ) -> None:
        super().__init__(threshold, fwhm, {"window": window, "degree": degree}, **common)


@documented
class NPMMILCFinder(SingleFinder):
    """Find sources of any spectrum, as `NPMILCFinder` does, with weights that null given components.

    Parameters
    ----------
    {first}
    {null}
    {window}
    {common}
    """

    def __init__(
        self,
        threshold: float = 5.0,
        fwhm: WidthsLike | None = None,
        *,
        null: Sequence[SpectrumInput] | SpectrumInput = ("cmb", "tsz"),
        window: int | tuple[int, int] | None = None,
        degree: int = 1,
        **common: Any,
    ) -> None:
        super().__init__(
            threshold, fwhm, {"null": null, "window": window, "degree": degree}, **common
        )
