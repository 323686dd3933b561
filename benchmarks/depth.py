"""The share of sources found at one false row per sky, beside the matched multifilter on the same skies."""

import argparse
import warnings

import astropy.units as u
import numpy as np
from astropy.coordinates import SkyCoord
from astropy.table import Table, vstack
from common import SHARED, report, use_yardstick
from photutils.detection import DAOStarFinder

import astro_ilcdetect as ilc

use_yardstick()
import baseline  # noqa: E402
import sky  # noqa: E402


def finders(one, nulled):
    common, known = {"threshold": 2.5, "fwhm": sky.FWHM}, {"spectrum": one["spectrum"]}
    null = one["mixing"] if nulled else ()
    return {
        "Adaptive": ilc.AdaptiveILCFinder(null=null, **known, **common),
        "Adaptive, spectrum unknown": ilc.AdaptiveILCFinder(null=null, **common),
        "MILC": ilc.MILCFinder(**known, **common),
        "MMILC": ilc.MMILCFinder(null=one["mixing"], **known, **common),
        "NP-MILC": ilc.NPMILCFinder(**common),
        "NP-MMILC": ilc.NPMMILCFinder(null=one["mixing"], **common),
    }


def dao_rows(one, band):
    table = DAOStarFinder(0.3 * one["noise"][band], sky.FWHM)(one["cube"][band])
    return (
        np.empty((0, 3))
        if table is None
        else np.column_stack([table["x_centroid"], table["y_centroid"], -table["daofind_mag"]])
    )


def simulated(first):
    for label, skies, nulled, margin in (
        ("cirrus(0.7)", [sky.cirrus(first + seed, scale=0.7) for seed in range(4)], False, 0.10),
        ("paper(0.5)", [sky.paper(first + seed, scale=0.5) for seed in range(16)], False, -0.02),
        ("paper(0.7), nulled", [sky.paper(first + seed, scale=0.7) for seed in range(16)], True, -0.02),
    ):
        lists = [{name: baseline.rows(f(one["cube"])) for name, f in finders(one, nulled).items()} for one in skies]
        shares = {name: baseline.completeness([found[name] for found in lists], skies) for name in lists[0]}
        report(f"{label}: multifilter", peer := baseline.best_multifilter(skies, null=nulled))
        targets = {"Adaptive": peer + margin, "Adaptive, spectrum unknown": shares["NP-MILC"]}
        for name, share in shares.items():
            report(f"{label}: {name}", share, targets.get(name), most=False)
        dao = max(baseline.completeness([dao_rows(one, band) for one in skies], skies) for band in range(7))
        report(f"{label}: DAOStarFinder on the best band", dao)


def wmap():
    folder = SHARED / "data/wmap"
    files = [folder / f"allsky_{band}.fits" for band in ("K", "Ka", "Q", "V", "W")]
    cube = ilc.read_bands(files, frequencies=[22.8, 33, 40.7, 60.8, 93.5] * u.GHz, fwhm=1.05 * u.deg, frame="galactic")
    found = ilc.AdaptiveILCFinder(3.5, spectrum="powerlaw:0")(cube)["sky_centroid"]
    known = vstack([Table.read(folder / name) for name in ("wmap9_north.ecsv", "pccs2_30ghz_north.ecsv")])
    distance = found[found.b.deg > 30].match_to_catalog_sky(SkyCoord(known["glon"], known["glat"], frame="galactic"))[1]
    report(
        "WMAP: confirmed rows before the sixth unconfirmed", np.flatnonzero(distance.deg >= 0.5)[5] - 5, 110, most=False
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0, help="the first sky's seed")
    parser.add_argument("--wmap", action="store_true", help="measure the real WMAP sky instead")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    wmap() if arguments.wmap else simulated(arguments.seed)
