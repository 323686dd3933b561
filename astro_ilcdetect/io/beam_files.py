"""Beams from files: a PSF image, CASA's BEAMS table, a radial profile, or a harmonic transform."""

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import astropy.units as u
import numpy as np
from astropy.io import fits

from ..data.hdus import is_map, is_path, merged_header, opened
from ..exceptions import about, warn
from ..physics.beams import Beam, ImageBeam, parse_beams
from ..physics.geometry import reference_jacobian
from ..physics.unit_words import ANGLE_WORDS, unit_word
from . import headers
from .axes import Selection
from .fitsfile import read_file
from .sheets import bare_name, read_sheet, two_columns

_RADIUS_WORDS = ANGLE_WORDS | dict.fromkeys(("pix", "pixel", "pixels", "px"), u.pix)
_MULTIPOLE = "l|ell|multipoles?"
# Unheaded whole numbers are multipoles if the response takes this many to halve. A profile so
# finely sampled is rare; up to the second number it is possible, so there is a warning.
_LIKELY_ELL = 100
_SURELY_ELL = 1000


def given_beams(fwhm: Any, psf: Any, psf_unit: str | u.UnitBase | None) -> tuple[Beam, ...] | None:
    """Read the ``fwhm`` and ``psf`` of `read_bands`."""
    each = psf if isinstance(psf, list | tuple) else [psf]
    if psf_unit is not None and not any(is_path(one) and not _is_fits(Path(one)) for one in each):
        warn("psf_unit is not used: it applies only to a psf in a text file.", "psf_unit")
    if any(map(is_path, each)):
        psf = [
            beam
            for one in each
            for beam in (_read_beams(Path(one), psf_unit) if is_path(one) else [one])
        ]
    return parse_beams(fwhm, psf)


def _is_fits(path: Path) -> bool:
    return any(suffix.lower() in (".fits", ".fit", ".fts", ".fz") for suffix in path.suffixes)


@contextmanager
def _naming(path: Path) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None


def _read_beams(path: Path, psf_unit: str | u.UnitBase | None) -> Sequence[Beam]:
    if not _is_fits(path):
        return [_from_columns(path, psf_unit)]
    with opened(path) as (hdus, _, _), _naming(path):
        images = [number for number, hdu in enumerate(hdus) if is_map(hdu)]
        if not images:
            return _from_table(hdus)
        header = merged_header(hdus, images[0])
        scale = None if "lon" in headers.axis_types(header) else headers.read_pixel_scale(header)
    beams = []
    for band in read_file(path, None, Selection(third_axis="bands", companion="psf")):
        matrix = scale if band.wcs is None else reference_jacobian(band.wcs)
        with _naming(path):
            image = np.nan_to_num(band.data[slice(None), slice(None)])
            beams.append(ImageBeam.from_image(image, matrix, on_sky=matrix is not None))
    return beams


def _from_table(hdus: fits.HDUList) -> Sequence[Beam]:
    if "BEAMS" in hdus:
        beams = headers.read_beam_table(hdus["BEAMS"])
        if None in beams:
            raise ValueError(
                f"row {beams.index(None)} of the BEAMS table is null. Leave that channel out."
            )
        return [beam for beam in beams if beam is not None]
    table = next((hdu for hdu in hdus if not hdu.is_image), None)
    names = [] if table is None else table.columns.names
    ell = [name for name in names if re.fullmatch(_MULTIPOLE, name, re.IGNORECASE)]
    named = [
        name
        for name in names
        if re.fullmatch(r"TEMPERATURE|T|B_?(L|ELL)|BEAM|NOMINAL", name, re.IGNORECASE)
    ]
    if table is None or not (named or len(names) == len(ell) + 1):
        raise ValueError("it holds no PSF image, BEAMS table or B_ell. Give a file that does.")
    response = np.ravel(
        table.data[(named or [name for name in names if name not in ell])[0]]
    ).astype(float)
    multipoles = (
        np.ravel(table.data[ell[0]])
        if ell
        else table.header.get("LMIN", 0) + np.arange(len(response))
    )
    return [ImageBeam.from_transform(multipoles.astype(float), response)]


def _from_columns(path: Path, psf_unit: str | u.UnitBase | None) -> Beam:
    sheet = read_sheet(path)
    first = sheet.numbers(0)
    headed = sheet.headings is not None and re.fullmatch(_MULTIPOLE, bare_name(sheet.headings[0]))
    harmonic = bool(headed) if psf_unit is None else bool(re.fullmatch(_MULTIPOLE, str(psf_unit)))
    has_unit = psf_unit is not None or any(
        unit_word(heading, _RADIUS_WORDS) for heading in sheet.headings or ()
    )
    if not (harmonic or has_unit) and np.all(np.diff(first) == 1):
        response = sheet.numbers(1)
        halved = first[response >= response.max() / 2].max()
        harmonic = halved >= _LIKELY_ELL
        if harmonic and halved < _SURELY_ELL:
            warn(
                f"{path} has no headings, and is read as ell and B_ell. Give psf_unit to say so, "
                "or not.",
                "psf_unit",
            )
    if harmonic:
        with _naming(path):
            # Any further columns are ACT's error modes.
            return ImageBeam.from_transform(first, sheet.numbers(1))

    axis, column = two_columns(sheet, _RADIUS_WORDS, "radius|theta|angle", "resp|beam|psf|profile")
    unit = unit_word(sheet.heading(axis) if psf_unit is None else str(psf_unit), _RADIUS_WORDS)
    if unit is None:
        message = (
            f"{path} does not give the unit of its radii. Give psf_unit: deg, arcmin, arcsec, pix "
            "or ell."
        )
        raise about(ValueError(message), "psf_unit")
    radius = sheet.numbers(axis) * (1 if unit == u.pix else unit.to(u.deg))
    response = sheet.numbers(column)
    order = np.argsort(radius)
    with _naming(path):
        return ImageBeam.from_profile(radius[order], response[order], on_sky=unit != u.pix)
