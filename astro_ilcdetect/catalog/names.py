"""Names for sources, made from their positions as the IAU recommends: truncated, never rounded."""

import collections
import string

import numpy as np
from astropy.coordinates import SkyCoord

_STEPS_IN_A_BEAM = 10  # a name places a source at least this finely


def names_on_sky(positions: SkyCoord, beam: float, prefix: str) -> np.ndarray:
    """Name sources by their Galactic coordinates if they have those, and otherwise by ICRS.

    ``beam`` is the beam's FWHM in degrees.
    """
    step = beam / _STEPS_IN_A_BEAM
    if positions.frame.name == "galactic":
        places = _galactic(positions.l.deg, positions.b.deg, step)
    else:
        icrs = positions.icrs
        places = _equatorial(icrs.ra.deg, icrs.dec.deg, step)
    return _unique(prefix, places)


def names_in_pixels(xy: np.ndarray, prefix: str) -> np.ndarray:
    """Name sources by their pixels, as in ``X0123.4Y0056.7``."""
    tenths = np.floor(10 * xy) / 10
    return _unique(
        prefix, [f"X{x:06.1f}Y{y:06.1f}" if np.isfinite(x + y) else "" for x, y in tenths.tolist()]
    )


def _decimals(step: float) -> int:
    """Return how many decimals show a step."""
    return max(int(np.ceil(-np.log10(step))), 0)


def _truncated(value: float, digits: int, decimals: int) -> str:
    # The rounding only keeps 0.29 from being taken as 0.28999...
    whole, fraction = divmod(int(round(value * 10**decimals, 6)), 10**decimals)
    return f"{whole:0{digits}d}.{fraction:0{decimals}d}" if decimals else f"{whole:0{digits}d}"


def _sexagesimal(seconds: float, decimals: int) -> str:
    minutes, seconds = divmod(round(seconds, 7), 60)
    hours, minutes = divmod(int(minutes), 60)
    return f"{hours:02d}{minutes:02d}{_truncated(seconds, 2, decimals)}"


def _sign(latitude: float) -> str:
    return "-" if latitude < 0 else "+"


def _equatorial(ra: np.ndarray, dec: np.ndarray, step: float) -> list[str]:
    """Write JHHMMSS.s+DDMMSS, with more decimals for a fine beam."""
    decimals = _decimals(3600 * step)
    return [
        f"J{_sexagesimal(240 * lon, decimals + 1)}"
        f"{_sign(lat)}{_sexagesimal(3600 * abs(lat), decimals)}"
        if np.isfinite(lon + lat)
        else ""
        for lon, lat in zip(ra.tolist(), dec.tolist(), strict=True)
    ]


def _galactic(glon: np.ndarray, glat: np.ndarray, step: float) -> list[str]:
    """Write GLLL.ll+BB.bb, with more decimals for a fine beam."""
    decimals = max(_decimals(step), 2)
    return [
        f"G{_truncated(lon, 3, decimals)}{_sign(lat)}{_truncated(abs(lat), 2, decimals)}"
        if np.isfinite(lon + lat)
        else ""
        for lon, lat in zip(glon.tolist(), glat.tolist(), strict=True)
    ]


def _unique(prefix: str, places: list[str]) -> np.ndarray:
    """Add a, b, ... to the places that several rows share."""
    places = [place or "unplaced-" for place in places]
    counts, seen, names = collections.Counter(places), collections.Counter[str](), []
    for place in places:
        seen[place] += 1
        suffix = _letters(seen[place]) if counts[place] > 1 or place.endswith("-") else ""
        names.append(f"{prefix} {place}{suffix}" if prefix else place + suffix)
    return np.array(names, str)


def _letters(number: int) -> str:
    """Count a, b, ... z, aa, ab, from 1."""
    before, last = divmod(number - 1, len(string.ascii_lowercase))
    return (_letters(before) if before else "") + string.ascii_lowercase[last]
