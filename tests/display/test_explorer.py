"""The report's map, table and panel, used in a real browser as an astronomer would use them."""

import re
from types import SimpleNamespace

import astropy.units as u
import numpy as np
import pytest
from astropy.coordinates import Angle, SkyCoord
from helpers import beam_on_sky, sky_wcs

import astro_ilcdetect as ilc
from astro_ilcdetect import SourceFlags

SHAPE = 150, 200
#: x, y and peak. The first two are a close pair, and the last is resolved.
SOURCES = [(50, 100, 60), (58, 100, 15), (150, 30, 8), (30, 30, 12), (140, 100, 20)]


@pytest.fixture(scope="module")
def field(tmp_path_factory):
    """A turned field in three Herschel bands, across RA 0 and just south of the equator."""
    wcs = sky_wcs(SHAPE, pixel=2 / 3600, centre=(0.0, -0.1), rotation=20)
    data = np.random.default_rng(0).normal(size=(3, *SHAPE))
    for x, y, peak in SOURCES:
        major = 30 if (x, y) == (140, 100) else 10
        data += peak * beam_on_sky(
            wcs, SHAPE, wcs.pixel_to_world(x, y), major / 3600, 10 / 3600, 65
        )
    cube = ilc.BandCube(
        data, wcs=wcs, frequencies=[500, 350, 250] * u.um, fwhm=10 * u.arcsec, unit="mJy/beam"
    )
    finder = ilc.AdaptiveILCFinder(spectrum="powerlaw:0")
    table, maps = finder.catalog_and_maps(cube)
    assert len(table) == len(SOURCES)
    table["significance"][-1] = 9.96  # which is shown as 10.0
    table["flags"] = [0, SourceFlags.EXTENDED, 0, SourceFlags.POOR_FIT, SourceFlags.BLENDED]
    table["band_total_flux"][-1, 2], table["band_total_flux_err"][-1, 2] = [-900, 800] * u.mJy
    path = tmp_path_factory.mktemp("field") / "field.html"
    ilc.write_report(cube, table, path, finder=finder, maps=maps)
    return SimpleNamespace(path=path, table=table, wcs=wcs, cube=cube, finder=finder, maps=maps)


@pytest.fixture
def page(field, visit):
    return visit(field.path)


def write_unchecked(*arguments, **options):
    """Write a report without the checks, which take most of its time."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("astro_ilcdetect.display.report.page.run_checks", lambda _: [])
        ilc.write_report(*arguments, **options)


@pytest.fixture(scope="module")
def crowd(field, tmp_path_factory):
    """The same field, with 500 rows."""
    table = field.table[np.arange(500) % len(field.table)]
    table["name"] = [f"Row {row}" for row in range(500)]
    path = tmp_path_factory.mktemp("crowd") / "crowd.html"
    write_unchecked(field.cube, table, path, finder=field.finder, maps=field.maps)
    return path


@pytest.fixture(scope="module")
def sky(sphere, tmp_path_factory):
    path = tmp_path_factory.mktemp("sky") / "sky.html"
    finder = ilc.AdaptiveILCFinder()
    table, maps = finder.catalog_and_maps(sphere)
    ilc.write_report(sphere, table, path, finder=finder, maps=maps)
    return SimpleNamespace(path=path, table=table)


def names(page):
    return page.locator("#sources tbody td:first-child").all_text_contents()


def chosen(page):
    return page.text_content("#source-name")


def name_at(field, x, y):
    table = field.table
    return table["name"][np.hypot(table["x_centroid"] - x, table["y_centroid"] - y).argmin()]


def on_screen(page, x, y):
    box = page.locator("#map").bounding_box()
    return np.add(page.evaluate("at => skyMap.view.toScreen(...at)", [x, y]), [box["x"], box["y"]])


def cursor(page):
    """Return the two positions that the page gives for the cursor, and the value there."""
    ra, dec, _, _, lon, lat, *value = page.text_content("#cursor").split()
    icrs = SkyCoord(ra, dec, unit=("hourangle", "deg"))
    return icrs, SkyCoord(lon, lat, unit="deg", frame="galactic"), " ".join(value)


def colours(page, places):
    """Return the red, green and blue that the map shows at some of its pixels."""
    return np.array(
        page.evaluate(
            """async places => {
                await new Promise(requestAnimationFrame);
                const map = document.getElementById("map");
                const copy = new OffscreenCanvas(map.width, map.height).getContext("2d");
                copy.drawImage(map, 0, 0);
                const { data } = copy.getImageData(0, 0, map.width, map.height);
                return places.map(place => {
                    const [x, y] = skyMap.view.toScreen(...place).map(Math.floor);
                    return [...data.slice(4 * (y * map.width + x)).slice(0, 3)];
                });
            }""",
            np.asarray(places, float).tolist(),
        )
    )


def redness(page, kind):
    """Return the red less the blue at the middle of each of the chosen row's cut-outs."""
    return page.locator(f"#cutouts canvas.{kind}").evaluate_all(
        """canvases => canvases.map(one => {
            const middle = one.width >> 1;
            const [red, , blue] = one.getContext("2d").getImageData(middle, middle, 1, 1).data;
            return red - blue;
        })"""
    )


def test_the_first_screen_has_what_was_searched_the_map_the_table_and_the_source(page):
    for part in "#searched", "#map", "#source", "#scroller", "#sources th:has-text('flags')":
        box = page.locator(part).bounding_box()
        assert box["x"] + box["width"] <= 1366
        assert box["y"] + box["height"] <= 768
    top = " ".join(page.inner_text("header").split())
    assert "5 sources above 5σ 1 doubtful; 1 extended" in top
    assert "Band 500 µm 350 µm 250 µm Beam 10″ 10″ 10″" in top
    assert "33.3 arcmin² around 00:00:00 -00:06:00" in top


def test_the_cursor_gives_the_position_and_the_significance(page, field):
    for x, y in (10, 10), (190, 140), (50, 100):
        page.mouse.move(*on_screen(page, x, y))
        *positions, value = cursor(page)
        for position in positions:
            assert position.separation(field.wcs.pixel_to_world(x, y)).arcsec < 1.5
        truth = field.maps.significance[y, x]
        assert value == "over 8σ" if truth > 8 else abs(float(value[:-1]) - truth) < 0.1
    bar = page.evaluate("({...scaleBar(skyMap.view), scale: skyMap.view.scale})")
    assert (bar["text"], 2 * bar["length"] / bar["scale"]) == ("1′", pytest.approx(60, rel=1e-3))


def test_the_grid_lines_are_where_their_labels_say(page, field):
    for coordinate, unit in (0, "hourangle"), (1, "deg"):
        labels, x, y = zip(
            *page.evaluate(
                """coordinate => {
                    const { step, label } = lineScheme(coordinate, 0.1);
                    return tracedLines(cellsOnMap(skyMap.view), coordinate, step).map(
                        piece => [label(piece.level), ...skyMap.view.toPixel(...piece.ends[0])]);
                }""",
                coordinate,
            ),
            strict=True,
        )
        truth = field.wcs.pixel_to_world_values(x, y)[coordinate]
        degrees = Angle(list(labels), unit).deg
        assert len(set(labels)) > 3
        np.testing.assert_allclose((degrees - truth + 180) % 360, 180, atol=1e-5)


def test_a_resolved_source_is_drawn_as_its_ellipse(page, field):
    page.fill("#find", name_at(field, 140, 100))
    page.click("#zoom-row")
    page.click("#zoom-in")
    centre = field.wcs.pixel_to_world(140, 100)
    radii = np.arange(1, 20, 0.1)
    for angle, half_width in (65, 15), (155, 5):
        along = centre.directional_offset_by(angle * u.deg, radii * u.arcsec)
        red, green, _ = colours(page, np.transpose(field.wcs.world_to_pixel(along))).T
        assert np.mean(radii[green - red > 110]) == pytest.approx(half_width, abs=0.7)


def test_zoom_keeps_its_centre_or_the_cursor_and_the_map_cannot_be_lost(page):
    before = on_screen(page, 150, 40).round()
    page.mouse.move(*before)
    for _ in range(3):
        page.mouse.wheel(0, -120)
    page.wait_for_function("skyMap.view.zoom > 2.5")
    np.testing.assert_allclose(on_screen(page, 150, 40), before, atol=2.5)

    centre = page.evaluate("skyMap.view.centre")
    page.click("#zoom-in")
    assert page.evaluate("skyMap.view.centre") == pytest.approx(centre)

    was_chosen = chosen(page)
    for _ in range(6):
        page.mouse.move(30, 200)
        page.mouse.down()
        page.mouse.move(1300, 700)
        page.mouse.up()
    x, y = page.evaluate("skyMap.view.centre")
    assert (0 < x < 20, 130 < y < 150) == (True, True)
    assert chosen(page) == was_chosen


def test_a_click_picks_the_nearer_of_a_close_pair(page, field):
    for x, source in (55, 58), (53, 50), (59, 58):
        page.mouse.click(*on_screen(page, x, 100))
        assert chosen(page) == name_at(field, source, 100)
        assert page.text_content("#sources .chosen td") == chosen(page)


def test_a_position_is_found_in_the_usual_spellings(page, field):
    place = field.wcs.pixel_to_world(150, 35)
    ra, dec, lon, lat = place.ra.deg, place.dec.deg, place.galactic.l.deg, place.galactic.b.deg
    assert (ra > 359, -1 < dec < 0) == (True, True)
    for text in (
        f"{ra:.5f} {dec:.5f}",
        f"{ra - 360:.5f}, {dec:.5f}",
        f"{ra:.5f}d{dec:.5f}d",
        f"RA={ra:.5f}° Dec = −{-dec:.5f}°",
        f"J2000 {ra:.5f} deg {dec:.5f} deg",
        place.to_string("hmsdms", precision=2),
        place.to_string("hmsdms", precision=2, sep=":"),
        place.to_string("hmsdms", precision=2, sep=" "),
        place.to_string("hmsdms", precision=2, format="unicode"),
        place.to_string("dms", precision=2),
        "PKS J" + place.to_string("hmsdms", precision=2, sep="").replace(" ", ""),
        f"{lon:.5f} {lat:.5f}",
        f"l={lon:.5f}, b={lat:.5f}",
        f"gal {lon:.5f} {lat:.5f}",
        f"G{lon:08.4f}{lat:+.4f}",
        f"PCCS2 G{lon:08.4f}{lat:+.4f}",
    ):
        page.fill("#find", text)
        said = page.text_content("#found")
        assert f"the nearest row is {name_at(field, 150, 30)}," in said, text
        assert float(re.search(r"([\d.]+)″ away", said)[1]) == pytest.approx(10, abs=1), text
        assert page.evaluate("skyMap.target") == pytest.approx([150, 35], abs=0.15), text
        assert names(page)[0] == chosen(page) == name_at(field, 150, 30)


def test_what_is_no_position_or_is_off_the_map_is_said_to_be(page):
    for text in (
        "12:61:00 +02:00:00",
        "10 95",
        "25:00:00 +02:00:00",
        "1 2 3 4 5",
        "M 87",
        "gal 1h 2",
    ):
        page.fill("#find", text)
        assert page.text_content("#found").startswith("No row has this name"), text
        assert names(page) == []
    page.fill("#find", "icrs 10 10")
    assert "14° away. The position is off the map." in page.text_content("#found")


def test_names_are_found_whatever_their_spaces(page, field):
    name = field.table["name"][2]
    for text in name.replace(" ", ""), f" {name[:3]}  {name[4]} {name[5:]} ".lower(), name[5:]:
        page.fill("#find", text)
        assert names(page) == [name] == [chosen(page)]


def test_a_sphere_is_searched_in_either_frame(sky, visit):
    page = visit(sky.path)
    for text, frame, row in ("283.80 74.49", "Galactic", 1), ("187.278 2.052", "ICRS", 0):
        page.fill("#find", text)
        assert page.text_content("#found").startswith(f"Read as {frame}")
        assert "The map there: over 8σ. Read as" in page.text_content("#found")
        assert chosen(page) == sky.table["name"][row]
        assert redness(page, "data")[0] > 40
    page.mouse.move(*on_screen(page, *page.evaluate("rows.places[0]")))
    for position in cursor(page)[:2]:
        assert position.separation(sky.table["sky_centroid"][0]).deg < 0.4
    for lon, lat in (179.5, 10), (180.5, -40), (30, 88), (200, -85):
        page.fill("#find", f"gal {lon} {lat}")
        shown = page.evaluate("lonLatOf(directionAt(...skyMap.target))")
        assert SkyCoord(*shown, unit="deg").separation(SkyCoord(lon, lat, unit="deg")).deg < 0.1
    assert page.locator("#spectrum svg").count() == 0


def test_filters_use_true_values_and_flags(page, field):
    all_names = list(field.table["name"])
    page.fill("#least", "10")
    assert names(page) == all_names[:-1]
    page.select_option("#show", "sound")
    assert names(page) == all_names[:3]
    assert page.evaluate("skyMap.shown") == [0, 1, 2]
    page.select_option("#show", label="all but extended (4)")
    assert names(page) == [all_names[row] for row in (0, 2, 3)]

    line = page.locator("#flags tr", has_text="poor fit")
    assert line.locator("td").all_inner_texts()[:2] == ["1", "a doubt"]
    line.locator("button").click()
    assert names(page) == [all_names[3]] == [chosen(page)]
    assert page.locator("#scroller").bounding_box()["y"] > 0


def test_the_first_click_puts_the_strongest_first(page, field):
    table = field.table
    page.click("th:has-text('350 µm (')")
    assert names(page) == list(table["name"][np.argsort(-table["band_total_flux"][:, 1])])
    page.click("th:has-text('350 µm (')")
    assert names(page) == list(table["name"][np.argsort(table["band_total_flux"][:, 1])])
    page.click("th:has-text('Dec')")
    assert names(page) == list(table["name"][np.argsort(table["sky_centroid"].dec)])


def test_the_faintest_row_has_its_fluxes_cutouts_and_spectrum(page, field):
    page.click("#sources tbody tr:last-child")
    row = field.table[-1]
    cells = page.locator("#source-fluxes tbody tr:first-child td").all_text_contents()
    for cell, name in zip(cells, ("band_flux", "band_total_flux"), strict=True):
        truth = [row[name][0].to_value(u.mJy), row[f"{name}_err"][0].to_value(u.mJy)]
        assert list(map(float, cell.split("±"))) == pytest.approx(truth, abs=0.01)
    assert "unresolved" in page.text_content("#source-facts")
    assert page.text_content("#source-flags") == "blended"
    assert min(redness(page, "model") + redness(page, "significance")) > 40
    assert page.locator("#spectrum circle").count() == 2
    assert page.text_content("#spectrum polygon") == "Off the scale"
    labels = page.locator("#spectrum text").all_text_contents()
    assert {"Total (mJy)", "Wavelength (µm)", "0", "250", "500"} <= set(labels)


def test_paging_and_sorting_scroll_to_the_top_and_keys_cross_pages(crowd, visit):
    page = visit(crowd)
    scroller = page.locator("#scroller")
    for control in "#next", "th:has-text('S/N')":
        scroller.evaluate("one => one.scrollTop = 900")
        page.click(control)
        assert scroller.evaluate("one => one.scrollTop") == 0

    page = visit(crowd)
    page.click("#sources tbody tr:last-child")
    page.keyboard.press("ArrowDown")
    assert (chosen(page), page.text_content("#count")) == ("Row 200", "Rows 201 to 400 of 500")
    page.keyboard.press("ArrowUp")
    assert chosen(page) == "Row 199"
    box = page.locator("#sources .chosen").bounding_box()
    assert scroller.bounding_box()["y"] < box["y"] < 768 - box["height"]
    for _ in range(2):
        page.keyboard.press("Tab")
    assert page.evaluate("document.activeElement.closest('#scroller')") is None


def test_after_back_the_controls_agree_with_the_table(page, field, crowd):
    page.fill("#least", "10")
    page.select_option("#show", "sound")
    page.goto(crowd.as_uri())
    page.go_back()
    controls = page.input_value("#least"), page.input_value("#show")
    assert (*controls, len(names(page))) in {("10", "sound", 3), ("", "all", 5)}
