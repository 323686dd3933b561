"""Lists of positions, in every format and frame."""

import astropy.units as u
import numpy as np
import pytest
from astropy.coordinates import FK4, FK5, BarycentricMeanEcliptic, SkyCoord
from astropy.table import QTable, Table
from helpers import noise, sky_wcs

import astro_ilcdetect as ilc

SKY = SkyCoord([150.001, 149.998], [-0.002, 0.003], unit="deg")
RA, DEC = SKY.ra.deg, SKY.dec.deg
ELSEWHERE = {"x": [1.0, 2.0], "y": [3.0, 4.0]}
IN_PARTS = dict(
    zip(
        ["RAh", "RAm", "RAs", "DEd", "DEm", "DEs"], np.abs([*SKY.ra.hms, *SKY.dec.dms]), strict=True
    )
)
LISTS = {
    "VizieR": {
        "RA1950": RA - 0.6,
        "DE1950": DEC + 0.2,
        "_RAJ2000": RA,
        "_DEJ2000": DEC,
        **ELSEWHERE,
    },
    "ACT": {"RADeg": RA, "decDeg": DEC, **ELSEWHERE},
    "SExtractor": {"ALPHA_J2000": RA, "DELTA_J2000": DEC},
    "sexagesimal": {
        "RAJ2000": SKY.ra.to_string(u.hour, sep=" ", precision=5),
        "DEJ2000": SKY.dec.to_string(sep=":"),
    },
    "journal": {**IN_PARTS, "DE-": ["-", "+"]},
}


@pytest.mark.parametrize("ending", ["csv", "fits", "xml", None])
@pytest.mark.parametrize("kind", LISTS)
@pytest.mark.filterwarnings(
    "ignore::astropy.io.fits.verify.VerifyWarning", "ignore::astropy.io.votable.VOWarning"
)
def test_every_format_is_read_alike(tmp_path, kind, ending):
    positions = Table(LISTS[kind])
    if ending:
        positions.write(tmp_path / f"a.{ending}", format="votable" if ending == "xml" else None)
        positions = ilc.read_positions(tmp_path / f"a.{ending}")
    cube = ilc.BandCube(noise(0, (50, 50)), wcs=sky_wcs((50, 50), centre=(150.0, 0.0)), fwhm=4)
    assert (
        ilc.AdaptiveILCFinder()
        .measure(cube, positions)["sky_centroid"]
        .separation(SKY)
        .arcsec.max()
        < 1e-3
    )


@pytest.mark.parametrize("ending", ["csv", "vot", "fits"])
@pytest.mark.parametrize(
    "frame", [FK4(), FK5(equinox="J1975"), BarycentricMeanEcliptic(), "galactic"]
)
def test_a_catalogue_keeps_its_frame(tmp_path, ending, frame):
    ilc.write_catalog(
        QTable({"sky_centroid": SKY.transform_to(frame)}), path := tmp_path / f"a.{ending}"
    )
    assert ilc.read_positions(path)["sky_centroid"].icrs.separation(SKY).arcsec.max() < 1e-3
    assert ending != "vot" or "<COOSYS" in path.read_text()


def test_no_row_is_dropped_in_silence(tmp_path):
    (path := tmp_path / "a.csv").write_text("name,x,y\n#N/A,1,2\nb,3,4\n# a remark\n#3,5,6\n")
    with pytest.warns(ilc.ILCDetectWarning, match="line 5"):
        assert list(ilc.read_positions(path)["name"]) == ["#N/A", "b"]


def test_crtf_pixels_are_pixels(tmp_path):
    table = QTable(
        {"id": [1], "x_centroid": [-0.25], "y_centroid": [7.0]}, meta={"fwhm_pixels": [4.0]}
    )
    ilc.write_regions(table, tmp_path / "a.crtf")
    assert (
        "[[-0.2500000000pix, 7.0000000000pix], 2.0000000000pix]"
        in (tmp_path / "a.crtf").read_text()
    )
