"""Text tables as people and spreadsheets save them."""

import astropy.units as u
import numpy as np
import pytest
from helpers import write_image

import astro_ilcdetect as ilc

PLAIN = "freq_GHz,flux\n30.5,2.25\n100,1.5\n353,0.125\n"
SEMICOLONS = PLAIN.replace(",", ";").replace(".", ",")


@pytest.mark.parametrize(
    "content",
    [
        PLAIN.encode(),
        *(
            PLAIN.encode(encoding)
            for encoding in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")
        ),
        *(PLAIN.replace(",", separator).encode() for separator in ("\t", ";", "   ", " , ", "|")),
        *(PLAIN.replace("\n", ending).encode() for ending in ("\r\n", "\r", "\n\n", ",,\n,,,\n")),
        SEMICOLONS.encode(),
        SEMICOLONS.replace(";", " ").encode(),
        b'"freq_GHz","flux"\n"30,5","2,25"\n"100","1,5"\n"353","0,125"\n',
        PLAIN.upper().encode(),
        f"Spectrum of 3C 273, mesuré en 2013\n\n{PLAIN}".encode("cp1252"),
        f"sep=;\n{SEMICOLONS}".encode(),
        f"# a comment\n# {PLAIN.replace(',', ' ')}".encode(),
        b"Flux (Jy),Frequency [MHz]\n2.25,30500\n1.5,1e5\n0.125,353000\n",
        b"freq,flux\n(GHz),(Jy)\n30.5,2.25\n100,1.5\n353,0.125\n",
    ],
)
def test_a_spectrum_reads_the_same(tmp_path, content):
    (tmp_path / "s.txt").write_bytes(content)
    np.testing.assert_allclose(
        ilc.read_spectrum(tmp_path / "s.txt").flux([30.5, 100, 353] * u.GHz), [2.25, 1.5, 0.125]
    )


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("30,2\n100,1\n", "unit of its frequencies"),
        ("freq_MHz;flux\n1,400;2\n4,850;1\n", "line 2.*decimal"),
        ("freq_GHz,flux\n30,2\n100,n/a\n353,1\n", "line 3.*not a number"),
        ("freq_GHz,flux\n30,n/a\n100,2\n353,1\n", "line 2"),
        ("freq_GHz,flux\n30,2\n100,1,5\n353,1\n", "line 3"),
        ("freq_GHz,K,Ka\n30,2,1\n100,1,5\n", "unclear which"),
        ("freq_GHz,flux\n30,\n100,2\n353,1\n", "line 2"),
        ("freq_GHz,flux\n30,1\n100,2\nTotal,3\n", "line 4.*total"),
        ("", "no rows"),
    ],
)
def test_an_unclear_spectrum_is_refused(tmp_path, content, message):
    (tmp_path / "s.csv").write_text(content)
    with pytest.raises(ValueError, match=message):
        ilc.read_spectrum(tmp_path / "s.csv")


@pytest.mark.parametrize(
    "content",
    [
        "name,ra,dec\n007,187.5,-0.5\nNGC 1 é,15,20.25\n",
        "Targets\nDEC (deg);RA (deg);Name\n\u22120,5;187,5;007\n20,25;15;NGC 1 é\n",
        'Name RAJ2000 DEJ2000\n007 12:30:00 -00:30:00\n"NGC 1 é" 01:00:00.0 +20:15:00\n',
        "name\tra\tdec\n007\t12h30m00s\t-0d30m00s\nNGC 1 é\t01 00 00\t20 15 00\n",
    ],
)
def test_positions_read_the_same(tmp_path, content):
    (tmp_path / "p.txt").write_text(content, encoding="utf-8")
    table = ilc.read_positions(tmp_path / "p.txt")
    assert list(table["name"]) == ["007", "NGC 1 é"]
    np.testing.assert_allclose(
        [table["sky_centroid"].ra.deg, table["sky_centroid"].dec.deg], [[187.5, 15], [-0.5, 20.25]]
    )


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"10,20\n30,40\n", "ra and dec"),
        (b"ra,dec\n10,120\n", "line 2.*beyond 90"),
        (b"name,x,y\ncaf\xe9,1,2\n", "UTF-8"),
    ],
)
def test_unclear_positions_are_refused(tmp_path, content, message):
    (tmp_path / "p.csv").write_bytes(content)
    with pytest.raises(ValueError, match=message):
        ilc.read_positions(tmp_path / "p.csv")


def test_a_beam_profile_needs_its_unit(tmp_path):
    image, radius = write_image(tmp_path / "a.fits", np.ones((9, 9))), np.linspace(0, 5, 200)
    np.savetxt(tmp_path / "beam.txt", np.column_stack([radius, 0.5 ** (radius / 0.7) ** 2]))
    with pytest.raises(ValueError, match="psf_unit"):
        ilc.read_bands(image, psf=tmp_path / "beam.txt")
    cube = ilc.read_bands(image, psf=tmp_path / "beam.txt", psf_unit="arcmin")
    assert "84 x 84 arcsec" in cube.meta["bands"][0]["beam"]
