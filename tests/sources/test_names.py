"""Names, descriptions, and the table as people read it."""

import csv

import astropy.units as u
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.io.votable import parse, ucd
from astropy.table import Table
from helpers import make, scene

import astro_ilcdetect as ilc
from astro_ilcdetect.catalog.names import names_on_sky
from astro_ilcdetect.display.readable import printed


@pytest.fixture(scope="module")
def sky():
    return ilc.simulate.sky(2, size=150, n_sources=4, peak=20)


@pytest.mark.parametrize(
    ("place", "beam", "name"),
    [
        (SkyCoord("12h29m06.699s +02d03m08.99s"), 20, "ILC J122906.6+020308"),
        (SkyCoord("23h59m59.999s -00d00m59.99s"), 20, "ILC J235959.9-000059"),
        (SkyCoord("01h02m03.4567s -45d06m07.891s"), 0.3, "ILC J010203.456-450607.89"),
        (SkyCoord(9.349, -0.29, unit="deg", frame="galactic"), 3600, "ILC G009.34-00.29"),
        (
            SkyCoord("12h26m33.246s +02d19m43.29s", frame="fk4"),
            20,
            "ILC J122906.6+020308",
        ),  # 3C 273 again
    ],
)
def test_names_are_truncated_as_the_iau_asks(place, beam, name):
    assert names_on_sky(place.reshape(1), beam / 3600, "ILC").tolist() == [name]


def test_names_are_unique_and_a_users_are_kept(sky):
    cube, _ = sky
    finder = ilc.AdaptiveILCFinder(name_prefix="ACT-S")
    names = finder.measure(cube, [[50, 50]] * 30)["name"]
    assert (len(set(names)), names[0][:7], names[0][-1], names[-1][-2:]) == (
        30,
        "ACT-S J",
        "a",
        "ad",
    )
    table = finder.measure(cube, Table({"name": ["M 87", "M 87"], "x": [5, 9], "y": [7, 7]}))
    assert (table.colnames[1], list(table["name"])) == ("name", ["M 87", "M 87"])
    assert make("milc")(scene([[50.26, 100.87]], peak=500))["name"][0] == "ILC X0050.2Y0100.8"


@pytest.mark.parametrize("combined", [False, True])
def test_every_column_is_described_in_every_format(sky, tmp_path, combined):
    finder = ilc.AdaptiveILCFinder()
    table = (ilc.CombinedFinder({"deep": finder}) if combined else finder)(sky[0])
    for ending in ("ecsv", "fits", "vot", "csv"):
        ilc.write_catalog(table, tmp_path / f"c.{ending}")
    for one in (
        table,
        ilc.read_catalog(tmp_path / "c.ecsv"),
        ilc.read_catalog(tmp_path / "c.fits"),
    ):
        assert [column.info.name for column in one.itercols() if not column.info.description] == []
    fields = {field.name: field for field in parse(tmp_path / "c.vot").get_first_table().fields}
    assert [
        name for name, one in fields.items() if not (one.ucd and ucd.check_ucd(one.ucd, True))
    ] == []
    assert "150 GHz" in " ".join(fields["band_flux_2"].description.split())
    with (tmp_path / "c.csv").open(encoding="utf-8", newline="") as stream:
        row = next(csv.DictReader(stream))
    assert (row["frequency_ghz_2"], row["band_total_flux_unit"]) == ("150.0", "Jy")
    headings = list(row)
    # The last column of format 1 is band_flux_unit.
    assert headings[headings.index("band_total_amplitude_1") - 1] == "band_flux_unit"


def test_the_printed_table_shows_fluxes_and_words(sky):
    table = ilc.AdaptiveILCFinder(spectrum="powerlaw:-0.7")(sky[0])
    table["band_total_flux"][:, 0], table["band_total_flux_err"][:, 0] = (
        0.07123 * u.Jy,
        0.00246 * u.Jy,
    )
    table["band_total_flux"][:, 1:], table["flags"][0] = 0.02 * u.Jy, 1 + 512
    table["band_total_flux"][1, 1] = np.nan
    heading, _, first, second, last = printed(table, 2).splitlines()
    assert "90 GHz (mJy)" in heading
    assert first.startswith(table["name"][0])
    assert " 71.2 +- 2.5 " in first
    assert first.endswith("point  near edge, SZ or CMB")
    assert "nan" not in second
    assert f"first 2 of {len(table)} rows" in last
