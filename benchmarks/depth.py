"""How deep the finders see: beside the matched multifilter, the limit and the best band."""

import argparse
import warnings
from functools import partial

import numpy as np
from astropy.coordinates import SkyCoord
from astropy.table import Table, vstack
from common import real_maps, report, wmap_sky, yardstick
from peers import best_multifilter, positions, ranked, share_found
from scipy.spatial import KDTree

import astro_ilcdetect as ilc

NULL = "cmb", "tsz"


def beside_the_multifilter(first):
    """Give the share of sources found at one false row for each sky."""
    cases = {
        "cirrus": ([ilc.simulate.cirrus_sky(first + seed) for seed in range(4)], (), 0.10),
        "CMB and SZ": (
            [ilc.simulate.paper_sky(first + seed, scale=0.5) for seed in range(16)],
            (),
            -0.02,
        ),
        "CMB and SZ, nulled": (
            [ilc.simulate.paper_sky(first + seed, scale=0.7) for seed in range(16)],
            NULL,
            -0.02,
        ),
    }
    for label, (skies, null, margin) in cases.items():
        column = "band_total_amplitude" if label == "cirrus" else "band_amplitude"
        spectra = [np.asarray(truth[column][0]) for _, truth in skies]
        diffuse = [
            ilc.spectra.parse(name).evaluate(skies[0][0].frequencies, "dI/I") for name in null
        ]
        report(
            f"{label}: multifilter", peer := best_multifilter(skies, spectra, diffuse, sigma=3.0)
        )
        kinds = {
            "adaptive, points": partial(ilc.AdaptiveILCFinder, sizes="point"),
            "adaptive, any size": ilc.AdaptiveILCFinder,
            "the paper's": ilc.MMILCFinder if null else ilc.MILCFinder,
        }
        for name, kind in kinds.items():
            finders = (
                kind(2.5, spectrum=spectrum, **({"null": null} if null else {}))
                for spectrum in spectra
            )
            lists = [
                ranked(finder.catalog(cube))
                for finder, (cube, _) in zip(finders, skies, strict=True)
            ]
            target = peer + margin if name == "adaptive, points" else None
            report(f"{label}: {name}", share_found(lists, skies), target, most=False)


def beside_the_limit(seed):
    """Give the median significance over that of a filter that is told the true covariance."""
    cube, truth = ilc.simulate.millimetre_sky(seed)
    best = np.asarray(truth["band_total_amplitude"][:, 0]) / truth.meta["least_error"]
    for label, spectrum, target in (
        ("spectrum known", "powerlaw:-0.6", 0.95),
        ("default", None, 0.93),
    ):
        sources = ilc.AdaptiveILCFinder(spectrum=spectrum)(cube)
        nearest = KDTree(positions(sources)).query(positions(truth))[1]
        ratios = (sources["significance"][nearest] / best)[best > 8]
        report(f"millimetre, {label}: over the limit", np.median(ratios), target, most=False)
        report(
            f"millimetre, {label}: false rows",
            np.sum(KDTree(positions(truth)).query(positions(sources))[0] > 3),
            3,
        )


def wmap():
    folder = real_maps("wmap")
    found = ilc.AdaptiveILCFinder(3.5, spectrum="powerlaw:0")(wmap_sky())["sky_centroid"]
    known = vstack(
        [Table.read(folder / name) for name in ("wmap9_north.ecsv", "pccs2_30ghz_north.ecsv")]
    )
    distance = found[found.b.deg > 30].match_to_catalog_sky(
        SkyCoord(known["glon"], known["glat"], frame="galactic")
    )[1]
    confirmed = np.flatnonzero(distance.deg >= 0.5)[5] - 5
    report("WMAP: confirmed rows before the sixth unconfirmed", confirmed, 144, most=False)


def herschel(seed, trials=15):
    """Give the share of injected galaxies of 30 mJy that are found in a real field."""
    real_maps("herschel")
    field, default = yardstick("herschel"), ilc.AdaptiveILCFinder()
    for redshift in (0.5, 1.5, 3):
        runs = {band: (default, (band,)) for band in field.SPIRE}
        runs["default, 3 bands"], runs["default, 5 bands"] = (
            (default, field.SPIRE),
            (default, tuple(field.STEMS)),
        )
        runs["true spectrum, 3 bands"] = (
            ilc.AdaptiveILCFinder(spectrum=f"greybody:32,1.6,{redshift}"),
            field.SPIRE,
        )
        shares = field.share_found(runs, redshift, seed, trials)
        report(
            f"z = {redshift}: best single band",
            single := max(shares.pop(band) for band in field.SPIRE),
        )
        for name, share in shares.items():
            report(f"z = {redshift}: {name}", share, single - 0.05, most=False)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0, help="the first sky's seed")
    parser.add_argument("--wmap", action="store_true", help="measure the real WMAP sky instead")
    parser.add_argument(
        "--herschel", action="store_true", help="measure the real Herschel field instead"
    )
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    if arguments.wmap:
        wmap()
    elif arguments.herschel:
        herschel(arguments.seed)
    else:
        beside_the_limit(arguments.seed)
        beside_the_multifilter(arguments.seed)
