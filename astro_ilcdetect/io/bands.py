"""From files to bands, with what the caller says put over what the headers say."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import astropy.units as u
import numpy as np
from astropy.io import fits

from ..compiled.channels import SENTINEL
from ..data.cube import BandCube
from ..exceptions import about
from ..physics.beams import Beam, ImageBeam, parse_beams
from ..physics.geometry import STERADIANS_PER_SQUARE_DEGREE, frame_of, parse_frame
from ..physics.units import Brightness, to_hertz
from . import headers, planes, regrid
from .assembly import assemble, in_order
from .fitsfile import Band, opened, read_file, set_noise
from .lists import read_profile

_ERROR_TYPES = "std", "var", "ivar", "weight"


def read_bands(
    paths: Any,
    *,
    frequencies: Any = None,
    fwhm: Any = None,
    psf: Any = None,
    psf_unit: Any = None,
    unit: Any = None,
    errors: Any = None,
    error_type: str = "std",
    primary_beam: Any = None,
    mask: Any = None,
    hdu: Any = None,
    stokes: str = "I",
    grid: int | None = None,
    sort: bool = True,
    frame: Any = None,
    order: str | None = None,
    field: int | str = 0,
    pixel_window: bool | None = None,
) -> BandCube:
    """Read FITS images or HEALPix maps as one cube, on one grid and in one unit.

    Whatever is given here wins over the headers. Give one value for all bands, or one each in the order of
    ``paths``. What neither gives is left unknown, until something needs it.

    Parameters
    ----------
    paths : str, os.PathLike or sequence
        One file or several, each with one band or more. HDUs and HDULists will do too.
    frequencies : astropy.units.Quantity, optional
        Frequencies or wavelengths.
    fwhm : float, astropy.units.Quantity or sequence, optional
        The beams' widths: angles, or each file's own pixels.
    psf : optional
        As for a finder; or files that hold a PSF image, a CASA ``BEAMS`` table or a radial profile.
    psf_unit : str or astropy.units.Unit, optional
        The unit of the radii in a profile file whose header names none.
    unit : str, astropy.units.Unit or sequence, optional
        The unit that the pixel values are in, such as ``"Jy/beam"`` or ``"uK_CMB"``.
    errors : optional
        Files, arrays or numbers that give the noise. False ignores the files' own error extensions.
    error_type : {"std", "var", "ivar", "weight"}, optional
        What ``errors`` holds. A weight is an inverse variance of unknown scale.
    primary_beam : optional
        Files or arrays with the response that the maps have been divided by. It gives the noise's shape.
    mask : optional
        Files or arrays on the maps' own grids. In a file, pixels that are zero or blank are ignored, as in
        WMAP's and Planck's masks. In an array, True means ignore.
    hdu : int, str or sequence, optional
        The extension to read from each file; or, from one file, several.
    stokes : str, optional
        The polarisation to read.
    grid : int, optional
        Use the pixels and field of this band, counted from 0 in the order given. By default, bands on different
        grids go onto the finest, widened to hold them all.
    sort : bool, optional
        Whether to order the bands by frequency, if it is known.
    frame, order : str, optional
        For HEALPix: the sky frame, such as ``"galactic"``, and ``"ring"`` or ``"nested"``.
    field : int or str, optional
        For HEALPix: the column to read.
    pixel_window : bool, optional
        For HEALPix: whether to widen the beams by the pixel. By default a header's beam is the instrument's, and
        is widened; one given here is that of the map as stored, and is not.

    Returns
    -------
    BandCube
        A `HealpixCube` for HEALPix files. Large images stay on disk, as a dask array. ``meta["bands"]`` says what
        was understood of each band, and from where.
    """
    facts = {"frequencies": frequencies, "fwhm": fwhm, "psf": psf, "psf_unit": psf_unit, "unit": unit}
    noise = {"errors": errors, "error_type": error_type, "primary_beam": primary_beam, "mask": mask}
    sphere = {"frame": frame, "order": order, "field": field, "pixel_window": pixel_window}
    bands = list_bands(paths, hdu=hdu, stokes=stokes, **facts, **noise, **sphere)
    return assemble(bands, grid, sort=sort)


def list_bands(paths: Any, **given: Any) -> list[Band]:
    """List the files' bands, with what the arguments of `read_bands` say of them."""
    hdu, stokes, frame, mask = (given[name] for name in ("hdu", "stokes", "frame", "mask"))
    sources = [paths] if _is_file(paths) else list(paths)
    if not sources or not all(map(_is_file, sources)):
        raise TypeError("paths must be one or more names of FITS files. Wrap arrays in a BandCube.")
    if len(sources) == 1 and isinstance(hdu, list | tuple):
        sources *= len(hdu)
    elif (
        len({Path(source).resolve() for source in sources if _is_path(source)}) < sum(map(_is_path, sources))
        and hdu is None
    ):
        raise ValueError("A file is listed twice. Give each band once.")
    hdus = _each(hdu, len(sources), "hdu")
    bands = [band for pair in zip(sources, hdus, strict=True) for band in read_file(*pair, stokes, given["field"])]
    spherical = [band.order is not None for band in bands]
    if any(spherical) and not all(spherical):
        raise ValueError("HEALPix maps and flat images cannot be mixed. Project the HEALPix ones with reproject first.")

    _give_facts(
        bands, given["frequencies"], given["unit"], _given_beams(given["fwhm"], given["psf"], given["psf_unit"])
    )
    if all(spherical):
        _give_sphere(bands, frame, given["order"], given["pixel_window"])
    elif frame is not None and any(b.wcs is None or frame_of(b.wcs).name != parse_frame(frame).name for b in bands):
        raise about(
            ValueError("frame is for HEALPix maps; an image's own WCS sets its frame. Leave frame out."), "frame"
        )
    _give_noise(bands, given["errors"], given["error_type"], given["primary_beam"], stokes)
    if mask is not None:
        for band, (plane, read) in zip(bands, _companions(bands, mask, "mask", stokes), strict=True):
            band.data = planes.masked(band.data, plane if read is None else planes.Derived(_zero_or_blank, plane))
    return bands


def _is_path(value: Any) -> bool:
    return isinstance(value, str | os.PathLike)


def _is_file(value: Any) -> bool:
    return _is_path(value) or isinstance(value, fits.HDUList) or hasattr(value, "header")


def _each(value: Any, count: int, name: str) -> list[Any]:
    values = list(value) if isinstance(value, list | tuple) and not _is_file(value) else [value]
    if len(values) not in (1, count):
        raise ValueError(f"{name} has {len(values)} entries for {count} bands. Give one, or one for each band.")
    return values * (count // len(values))


def _given_beams(fwhm: Any, psf: Any, psf_unit: Any) -> tuple[Beam, ...] | None:
    each = psf if isinstance(psf, list | tuple) else [psf]
    if any(map(_is_path, each)):
        psf = [beam for one in each for beam in (_read_psf(Path(one), psf_unit) if _is_path(one) else [one])]
    return parse_beams(fwhm, psf)


def _read_psf(path: Path, radius_unit: Any) -> Sequence[Beam]:
    if not any(suffix.lower() in (".fits", ".fit", ".fts", ".fz") for suffix in path.suffixes):
        return [read_profile(path, radius_unit)]
    with opened(path) as (hdus, _, _):
        if not any(hdu.is_image and hdu.shape for hdu in hdus) and "BEAMS" in hdus:
            return headers.read_beam_table(hdus["BEAMS"])
    beams = []
    for band in read_file(path):
        matrix = None if band.wcs is None else band.wcs.pixel_scale_matrix[[band.wcs.wcs.lng, band.wcs.wcs.lat]]
        try:
            image = np.nan_to_num(band.data[slice(None), slice(None)])
            beams.append(ImageBeam.from_image(image, matrix, on_sky=matrix is not None))
        except ValueError as error:
            raise ValueError(f"{path}: {error}") from None
    return beams


def _give_facts(bands: list[Band], frequencies: Any, unit: Any, beams: tuple[Beam, ...] | None) -> None:
    if frequencies is not None and len(hertz := to_hertz(frequencies)) != len(bands):
        raise about(
            ValueError(f"frequencies has {len(hertz)} entries for {len(bands)} bands. Give one for each band."),
            "frequencies",
        )
    units, each_beam = _each(unit, len(bands), "unit"), _each(beams, len(bands), "fwhm or psf")
    for index, band in enumerate(bands):
        if frequencies is not None:
            band.hertz = float(hertz[index])
            band.given("frequency")
        if units[index] is not None:
            band.brightness = Brightness.parse(units[index])
            band.given("unit")
        if each_beam[index] is not None:
            band.beam = each_beam[index]
            band.given("beam")


def _give_sphere(bands: list[Band], frame: Any, order: str | None, pixel_window: bool | None) -> None:
    for band in bands:
        band.order = (order or band.order or "").lower()
        if band.order not in ("ring", "nested"):
            raise about(
                ValueError(f"{band.name} does not say how its pixels are ordered. Give order: 'ring' or 'nested'."),
                "order",
            )
        if frame is None and band.frame is None:
            raise about(ValueError(f"{band.name} has no COORDSYS. Give frame, such as 'galactic' or 'icrs'."), "frame")
        band.frame = parse_frame(band.frame if frame is None else frame)
        if band.beam is not None and (pixel_window or (pixel_window is None and not _as_stored(band))):
            # A square pixel has a variance of a twelfth of its area.
            band.beam = band.beam.blurred(4 * np.pi / STERADIANS_PER_SQUARE_DEGREE / len(band.data) / 12)
            band.origins["beam"] += " + pixel window"


def _as_stored(band: Band) -> bool:
    return band.origins["beam"] == "given" or "pixel window" in band.origins["beam"]


def _companions(bands: list[Band], value: Any, name: str, stokes: str) -> list[tuple[Any, Band | None]]:
    """Return a map for each band, from files, arrays or numbers, each with the band that it was read as."""
    values = value if isinstance(value, list | tuple) and not _is_file(value) else [value]
    if len(values) == 1 and not _is_file(values[0]) and np.ndim(values[0]) in (1, 3) and bands[0].order is None:
        values = list(values[0])
    found: list[tuple[Any, Band | None]] = []
    for one in values:
        found += [(read.data, read) for read in read_file(one, None, stokes)] if _is_file(one) else [(one, None)]
    maps = []
    for band, (plane, read) in zip(bands, _each(found, len(bands), name), strict=True):
        if isinstance(plane, u.Quantity):
            plane, read = plane.value, Band(name, plane.value, brightness=Brightness.parse(plane.unit))
        plane = plane if hasattr(plane, "shape") else np.asarray(plane, float)
        if plane.shape == ():
            plane = np.broadcast_to(plane, band.data.shape)
        if plane.shape != band.data.shape or (read is not None and read.wcs and not regrid.same_grid(band, read)):
            raise ValueError(f"{name} {read.name if read else ''} is not on the grid of {band.name}. Give one that is.")
        maps.append((in_order(plane, read.order, band.order) if read is not None and read.order else plane, read))
    return maps


def _give_noise(bands: list[Band], errors: Any, error_type: str, primary_beam: Any, stokes: str) -> None:
    if error_type not in _ERROR_TYPES:
        raise about(
            ValueError(f"error_type must be one of {', '.join(_ERROR_TYPES)}, not {error_type!r}."), "error_type"
        )
    if errors is False:
        for band in bands:
            band.sigma, band.relative = None, False
            band.origins.pop("noise", None)
    if errors is not None and errors is not False and primary_beam is not None:
        raise about(ValueError("errors and primary_beam both give the noise's shape. Give one of them."), "errors")
    if primary_beam is not None:
        for band, (plane, _) in zip(bands, _companions(bands, primary_beam, "primary_beam", stokes), strict=True):
            set_noise(band, planes.Derived(_signed_square, plane), "weight")
            band.origins["noise"] = "given (primary beam)"
    elif errors is not None and errors is not False:
        for band, (plane, read) in zip(bands, _companions(bands, errors, "errors", stokes), strict=True):
            set_noise(band, plane, error_type, read.brightness if read else None)
            band.origins["noise"] = f"given ({error_type})"


def _signed_square(values: np.ndarray) -> np.ndarray:
    return values * np.abs(values)


def _zero_or_blank(values: np.ndarray) -> np.ndarray:
    return ~((values != 0) & (np.abs(values) < SENTINEL))
