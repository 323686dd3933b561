"""A real browser, and skies that several of these tests share."""

import shutil
from pathlib import Path

import astropy.units as u
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy_healpix import HEALPix

import astro_ilcdetect as ilc

LAPTOP = {"width": 1366, "height": 768}


@pytest.fixture(scope="module")
def browser():
    api = pytest.importorskip("playwright.sync_api", reason="playwright is not installed")
    programs = map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))
    with api.sync_playwright() as playwright:
        try:
            launched = playwright.chromium.launch(
                executable_path=next(filter(None, programs), None)
            )
        except api.Error:
            pytest.skip("there is no browser: install Chromium, or run playwright install chromium")
        yield launched
        launched.close()


@pytest.fixture
def visit(browser):
    """Open a report. Fail if it logs an error, opens a dialog or asks for anything but itself."""
    page, faults = browser.new_page(viewport=LAPTOP), []
    page.on("console", lambda message: faults.append(message.text))
    page.on("pageerror", lambda error: faults.append(error.stack))
    page.on("dialog", lambda dialog: (faults.append(dialog.message), dialog.dismiss()))
    page.on("request", lambda asked: asked.is_navigation_request() or faults.append(asked.url))

    def go(path):
        page.goto(Path(path).resolve().as_uri())
        return page

    yield go
    page.close()
    assert faults == []


@pytest.fixture(scope="session")
def sphere():
    """A HEALPix sky with two sources, where 3C 273 and Virgo A are."""
    grid = HEALPix(32, "nested", "galactic")
    pixels = grid.healpix_to_skycoord(np.arange(grid.npix))
    data = np.random.default_rng(0).normal(size=grid.npix)
    for lon, lat, peak in (289.95, 64.36, 30), (283.80, 74.49, 20):
        distance = pixels.separation(SkyCoord(lon, lat, unit="deg", frame="galactic")).deg
        data += peak * 0.5 ** (4 * (distance / 5) ** 2)
    return ilc.HealpixCube(data, frame="galactic", order="nested", fwhm=5 * u.deg, unit="Jy/beam")
