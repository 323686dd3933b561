"""Score and time the cluster finder and Nemo on the same simulated maps of SZ clusters.

Nemo (``pip install nemo-sz``) may be in another environment. It is set up like its search of
ACT DR5: one pass of multi-frequency matched filters with the Arnaud profile, and noise measured
from the maps. That search masks radio sources from an earlier list, so Nemo is given the true
places of the bright ones, at no cost in time. Our finder is not.

Nemo's time is that of its whole command. Ours runs from reading the same files to the catalogue.
"""

import argparse
import json
import shutil
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import astropy.units as u
import numpy as np
from astropy.cosmology import FlatLambdaCDM
from astropy.io import fits
from astropy.table import Table
from astropy.wcs import WCS
from common import machine, report, yardstick
from scipy.spatial.distance import cdist

import astro_ilcdetect as ilc

structure = yardstick("structure")
PIXEL = 0.5  # arcmin
THRESHOLD = 5.0
REDSHIFT = 0.4
COSMOLOGY = FlatLambdaCDM(H0=70, Om0=0.3)  # the one in which Nemo turns a mass into a size
MASKED_FLUX = 0.005  # Jy at 150 GHz, near the limit of a 5 sigma search of that band
MASK_RADIUS = 4.0  # arcmin


def equatorial_wcs(size):
    wcs = WCS(naxis=2)
    wcs.wcs.ctype = ["RA---CAR", "DEC--CAR"]
    wcs.wcs.cdelt = [-PIXEL / 60, PIXEL / 60]
    wcs.wcs.crpix = [size / 2, size / 2]
    wcs.wcs.crval = [180, 0]
    return wcs


def write_band(folder, sky, wcs, band):
    """Write a band's map and beam, and return Nemo's description of them."""
    map_path = folder / f"map{band}.fits"
    fits.writeto(map_path, sky["cube"][band].astype(np.float32), wcs.to_header())

    beam_path = folder / f"beam{band}.txt"
    degrees = np.linspace(0, 0.5, 1801)
    fwhm = sky["fwhm"][band] * PIXEL / 60
    response = 0.5 ** ((2 * degrees / fwhm) ** 2)
    np.savetxt(beam_path, np.column_stack([degrees, response]))
    return {
        "mapFileName": str(map_path),
        "weightsFileName": None,  # the depth is uniform
        "beamFileName": str(beam_path),
        "obsFreqGHz": sky["nu"][band],
        "units": "uK",
    }


def write_radio_sources(folder, sky, wcs):
    """Write the list of sources for Nemo to mask, and return its path."""
    is_bright = sky["flux"][:, 1] > MASKED_FLUX
    ra, dec = wcs.all_pix2world(sky["xy"][is_bright], 0).T
    table = Table({"RADeg": ra, "decDeg": dec})
    table["rArcmin"] = MASK_RADIUS
    path = folder / "radio.fits"
    table.write(path)
    return path


def nemo_filter(theta500):
    """Describe the filter for a size in arcmin, which Nemo takes as a mass and a redshift."""
    radius = COSMOLOGY.kpc_proper_per_arcmin(REDSHIFT) * theta500 * u.arcmin
    mass = 4 / 3 * np.pi * radius**3 * 500 * COSMOLOGY.critical_density(REDSHIFT)
    return {
        "label": f"arcsec{60 * theta500:.0f}",
        "class": "ArnaudModelMatchedFilter",
        "params": {
            "M500MSun": round(mass.to_value(u.Msun)),  # YAML would read 1e+16 as a string
            "z": REDSHIFT,
            "noiseParams": {"method": "dataMap", "noiseGridArcmin": 40.0},
            "outputUnits": "yc",
        },
    }


def write_settings(folder, bands, radio_path, n_filters):
    sizes = np.geomspace(1, 10, n_filters)
    filters = [nemo_filter(size) for size in sizes]
    settings = {
        "unfilteredMaps": bands,
        "maskPointSourcesFromCatalog": [str(radio_path)],
        "mapFilters": filters,
        "thresholdSigma": THRESHOLD,
        "minObjPix": 1,
        "findCenterOfMass": True,
        "useInterpolator": True,
        "objIdent": "SIM",
        "longNames": False,
    }
    path = folder / "search.yml"
    path.write_text(json.dumps(settings))  # which is valid YAML
    return path


def nemo(command, settings_path, wcs):
    folder = settings_path.parent
    run = subprocess.run([command, settings_path], cwd=folder, capture_output=True, text=True)
    if run.returncode:
        sys.exit(f"Nemo failed:\n{run.stdout[-1000:]}{run.stderr[-3000:]}")
    table = Table.read(folder / "search" / "search_optimalCatalog.fits")
    return np.column_stack(wcs.all_world2pix(table["RADeg"], table["decDeg"], 0))


def ours(bands, sky, wcs):
    cube = ilc.BandCube(
        np.array([fits.getdata(band["mapFileName"]) for band in bands]),
        wcs=wcs,
        unit="uK_CMB",
        frequencies=sky["nu"] * u.GHz,
        fwhm=sky["fwhm"] * PIXEL * u.arcmin,
    )
    table = ilc.ClusterFinder(THRESHOLD, progress=False).catalog(cube)
    return structure.positions(table)


def timed(function, *arguments):
    start = time.perf_counter()
    result = function(*arguments)
    return result, time.perf_counter() - start


def score(name, sky, xy, seconds):
    """A row matches a cluster within 2 arcmin or half its theta500, whichever is more."""
    reach = np.maximum(2 / PIXEL, sky["theta500"] / 2)
    is_match = cdist(xy, sky["cluster_xy"]) < reach
    is_found = is_match.any(axis=0)
    is_real = is_match.any(axis=1)
    for size in np.unique(sky["theta500"]):
        share = is_found[sky["theta500"] == size].mean()
        report(f"{name}: found at theta500 = {size * PIXEL:g} arcmin", share)
    report(f"{name}: found in all", is_found.mean())
    report(f"{name}: rows that match no cluster", np.sum(~is_real))
    report(f"{name}: rows that repeat a cluster", is_real.sum() - is_found.sum())
    report(f"{name}: seconds", seconds)


def find_nemo(name):
    command = shutil.which(name)
    if command is None:
        sys.exit(
            f"There is no command {name!r}. Run `pip install nemo-sz` in any environment, then "
            f"put its nemo command on PATH or give it with --nemo."
        )
    return Path(command).absolute()  # since it runs in another folder


def parse_arguments():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--nemo", default="nemo", metavar="PATH", help="Nemo's command")
    parser.add_argument("--seed", type=int, default=800)
    parser.add_argument(
        "--ideal", type=float, default=7, help="each cluster's significance in an ideal filter"
    )
    parser.add_argument(
        "--filters", type=int, default=16, help="Nemo's sizes from 1 to 10 arcmin; DR5 used 16"
    )
    arguments = parser.parse_args()
    if arguments.filters < 1:
        parser.error("--filters must be at least 1")
    return arguments


def main():
    arguments = parse_arguments()
    command = find_nemo(arguments.nemo)
    version = subprocess.check_output([command, "--version"], text=True).strip()
    print(f"{machine()}; {version} with {arguments.filters} filters", flush=True)
    sky = structure.cluster_grid(arguments.seed, arguments.ideal)
    wcs = equatorial_wcs(sky["cube"].shape[1])

    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        bands = [write_band(folder, sky, wcs, band) for band in range(len(sky["nu"]))]
        radio_path = write_radio_sources(folder, sky, wcs)
        settings_path = write_settings(folder, bands, radio_path, arguments.filters)

        ours(bands, sky, wcs)  # which loads the kernels
        xy, our_seconds = timed(ours, bands, sky, wcs)
        score("ours", sky, xy, our_seconds)

        xy, nemo_seconds = timed(nemo, command, settings_path, wcs)
        score("Nemo", sky, xy, nemo_seconds)
    report("our time over Nemo's", our_seconds / nemo_seconds, 0.1)


if __name__ == "__main__":
    warnings.simplefilter("ignore", ilc.ILCDetectWarning)
    main()
