"""A finder's arguments, and the checks of them that need no data."""

import operator
from dataclasses import dataclass
from typing import Any

import astropy.units as u
import numpy as np

from ..exceptions import about
from ..physics.beams import Beam
from ..physics.spectra import Spectrum, parse

#: A model, or one peak value for each band.
SpectrumLike = Spectrum | np.ndarray

MOST_BANDS = 64
LARGEST_WINDOW = 301


def positive(value: Any, name: str, *, or_zero: bool = False) -> float:
    """Check a plain, finite number."""
    if isinstance(value, bool | u.Quantity) or not isinstance(
        value, int | float | np.integer | np.floating
    ):
        raise TypeError(f"{name} must be a plain number, not {value!r}.")
    if not (0 <= value < np.inf and (or_zero or value > 0)):
        raise ValueError(
            f"{name} must be finite and {'not negative' if or_zero else 'above 0'}, not {value}."
        )
    return float(value)


def whole(value: Any, name: str, least: float = 1, most: float = np.inf) -> int:
    """Check an integer."""
    if isinstance(value, bool) or not hasattr(value, "__index__") or np.ndim(value):
        raise TypeError(f"{name} must be a whole number, not {value!r}.")
    if not least <= value <= most:
        raise ValueError(
            f"{name} must be {f'at least {least}' if most == np.inf else f'{least} to {most}'}, "
            f"not {value}."
        )
    return operator.index(value)


def check_spectrum(value: Any, name: str = "spectrum") -> SpectrumLike:
    """Check a model, its text form, or peak values."""
    if isinstance(value, str | Spectrum):
        return parse(value) if isinstance(value, str) else value
    try:
        peaks = np.array(value, dtype=float, subok=isinstance(value, u.Quantity))
    except (TypeError, ValueError):
        peaks = np.array(np.nan)
    if peaks.ndim != 1 or not np.isfinite(peaks).all() or not np.asarray(peaks).any():
        raise ValueError(
            f"{name} must be a model such as 'powerlaw:-0.7', or one finite value for each band, "
            f"not all zero; got {value!r}."
        )
    return peaks


def check_null(value: Any) -> tuple[SpectrumLike, ...]:
    """Check a sequence of spectra. One alone is accepted too."""
    if value is None:
        return ()
    if not isinstance(value, str | Spectrum) and not np.iterable(value):
        raise about(
            TypeError(
                f"null must be a sequence of spectra, such as ('cmb', 'tsz'), not {value!r}."
            ),
            "null",
        )
    entries: list[Any] = [value] if isinstance(value, str | Spectrum) else list(value)
    alone = entries and not np.iterable(entries[0]) and not isinstance(entries[0], Spectrum)
    nulls = tuple(
        check_spectrum(one, "Each entry of null") for one in ([value] if alone else entries)
    )
    models = [one for one in nulls if isinstance(one, Spectrum)]
    if any(models.count(model) > 1 for model in models):
        raise ValueError("The nulled spectra are dependent: one is listed twice. Remove it.")
    return nulls


def check_window(value: Any, degree: int) -> tuple[int, int] | None:
    """Check an odd size, or (ny, nx)."""
    if value is None:
        return None
    sizes = tuple(value) if np.iterable(value) else (value, value)
    if len(sizes) != 2:
        raise about(
            ValueError(f"window must be one odd size or (ny, nx), not {value!r}."), "window"
        )
    ny, nx = (whole(size, "window", 3, LARGEST_WINDOW) for size in sizes)
    if ny % 2 == 0 or nx % 2 == 0:
        raise about(
            ValueError(f"window must be odd, so that it has a central pixel, not {value!r}."),
            "window",
        )
    if min(ny, nx) < degree + 2:
        raise about(
            ValueError(
                f"window={value!r} is too small for a polynomial of degree {degree}. Enlarge it."
            ),
            "window",
        )
    return ny, nx


def check_separation(value: object) -> None:
    """Check a distance in pixels, or an angle."""
    if isinstance(value, u.Quantity) and value.unit.is_equivalent(u.deg):
        value = float(value.value)
    positive(value, "min_separation", or_zero=True)


def check_bands(value: Any) -> tuple[int, ...] | None:
    """Check band indices."""
    if value is None:
        return None
    bands = tuple(
        whole(band, "Each entry of bands", -np.inf)
        for band in (value if np.iterable(value) else [value])
    )
    if not bands or len(set(bands)) < len(bands):
        raise about(
            ValueError(f"bands must list one or more distinct indices, not {value!r}."), "bands"
        )
    return bands


def spectrum_name(spectrum: SpectrumLike) -> str:
    """Return a spectrum as text."""
    return (
        str(spectrum)
        if isinstance(spectrum, Spectrum)
        else ",".join(f"{v:.6g}" for v in np.asarray(spectrum))
    )


@dataclass(frozen=True)
class FinderSettings:
    """A finder's arguments, checked. They are as in its docstring."""

    name: str  #: of its class
    threshold: float
    beams: tuple[Beam, ...] | None
    spectrum: SpectrumLike | None
    null: tuple[SpectrumLike, ...]
    degree: int | None  #: None for the adaptive finder
    window: tuple[int, int] | None
    noise: str
    sizes: str
    max_size: float
    sign: str
    theta500: u.Quantity | None  #: None unless it finds clusters
    bands: tuple[int, ...] | None
    min_separation: float | u.Quantity | None
    exclude_border: bool
    n_brightest: int | None
    name_prefix: str
    workers: int | None
    progress: bool

    @property
    def is_signless(self) -> bool:
        """Whether the finder assumes no spectrum, and so reports only the size of an amplitude."""
        return self.degree is not None and self.spectrum is None
