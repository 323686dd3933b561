"""Whether significances, errors, classes and completeness mean what they say, on the yardstick's skies."""

import warnings

import numpy as np
from common import use_yardstick
from scipy.spatial import KDTree

import astro_ilcdetect as ilc

use_yardstick()
import baseline  # noqa: E402
import sky  # noqa: E402

SPECTRUM, NULL = np.array([1.0, 0.7, 0.5, 0.4]), [[0.2, 0.6, 1.0, 1.3]]


def finders(threshold, spectrum=SPECTRUM, null=NULL, **options):
    return {
        "MILC": ilc.MILCFinder(threshold, sky.FWHM, spectrum=spectrum, **options),
        "MMILC": ilc.MMILCFinder(threshold, sky.FWHM, spectrum=spectrum, null=null, **options),
        "NP-MILC": ilc.NPMILCFinder(threshold, sky.FWHM, **options),
        "NP-MMILC": ilc.NPMMILCFinder(threshold, sky.FWHM, null=null, **options),
        "Adaptive": ilc.AdaptiveILCFinder(threshold, sky.FWHM, spectrum=spectrum, **options),
    }


def noise(name, seed, size=1024):
    if name == "white":
        return np.random.default_rng(seed).normal(size=(4, size, size))
    return sky.beam_noise(seed, size) / (sky.primary_beam(size) if name == "primary beam" else 1)


def false_rows():
    for kind in ("white", "beam", "primary beam"):
        cubes = [noise(kind, seed) for seed in range(12)]
        for name, finder in finders(4).items():
            tables = [table for table in map(finder, cubes) if table is not None]
            ratio = sum(map(len, tables)) / len(cubes) / np.mean([table.meta["expected_false"] for table in tables])
            most = max(np.sum(table["significance"] >= 5) for table in tables)
            rms = np.sqrt(np.nanmean(finder.filter(cubes[0]).significance ** 2))
            print(f"{kind:13}{name:9} most at 5 sigma {most}, found/expected at 4 sigma {ratio:.2f}, map rms {rms:.3f}")


def pulls():
    places = sky.positions(np.random.default_rng(0), 1024, 400, gap=30)
    for kind, peak in (("white", 3.5), ("beam", 16.0)):
        cube = noise(kind, 1) + peak * SPECTRUM[:, None, None] * sky.paint((1024, 1024), places)
        for name, finder in finders(5).items():
            table = finder(cube)
            table = table[KDTree(baseline.rows(table)[:, :2]).query(places)[1]]
            pull = [
                (table[f"{axis}_centroid"] - true) / table[f"{axis}_err"]
                for axis, true in zip("xy", places.T, strict=True)
            ]
            pull += list(((table["band_amplitude"] - peak * SPECTRUM) / table["band_amplitude_err"]).T)
            pull += [] if name.startswith("NP") else [(table["a"] - peak) / table["a_err"]]
            mean, rms = np.abs(np.mean(pull, axis=1)).max(), np.sqrt(np.mean(np.square(pull), axis=1))
            print(f"{kind:13}{name:9} pulls: largest mean {mean:.2f}, rms {rms.min():.2f} to {rms.max():.2f}")


def section_4():
    for case in ("falling", "background"):
        for name in ("MILC", "MMILC", "NP-MILC", "NP-MMILC"):
            real = []
            for one in (sky.paper(seed, case) for seed in range(6)):
                finder = finders(3.5 if name == "NP-MMILC" else 4, one["spectrum"], one["mixing"], noise="white")[name]
                real += list(
                    baseline.label(
                        baseline.rows(finder(ilc.BandCube(one["cube"], uncertainty=one["noise"]))), one["xy"]
                    )
                )
            print(f"{case:13}{name:9} found {sum(real) / 6:.1f} of 20, other rows {(len(real) - sum(real)) / 6:.1f}")


def classes():
    for model in ("local", "white"):
        points = {"sources": [], "haloes": []}
        for one in (sky.paper(seed) for seed in range(16)):
            members = finders(4, one["spectrum"], one["mixing"], noise=model)
            finder = ilc.CombinedFinder({name: members[name] for name in ("MILC", "MMILC")})
            table = finder(ilc.BandCube(one["cube"], uncertainty=one["noise"]))
            real = baseline.label(baseline.rows(table), one["xy"])
            halo = ~real & (KDTree(one["haloes"]).query(baseline.rows(table)[:, :2])[0] < 4)
            for name, rows in (("sources", real), ("haloes", halo)):
                points[name] += list(table["source_class"][rows] == "point")
        print(f"noise={model}: classed as points:", ", ".join(f"{sum(v)} of {len(v)} {k}" for k, v in points.items()))


def half_complete():
    empty = sky.paper(100, count=1)
    spectrum, levels = empty["spectrum"], np.array([0.35, 0.4, 0.45, 0.5, 0.55, 0.6])
    claimed = ilc.completeness(finders(5, spectrum, empty["mixing"])["Adaptive"], empty["cube"], n_sources=60).meta[
        "flux_at_50"
    ]
    shares = []
    for level in levels:
        skies = [sky.paper(seed, scale=level) for seed in range(10)]
        found = [baseline.rows(finders(5, one["spectrum"], one["mixing"])["Adaptive"](one["cube"])) for one in skies]
        shares.append(
            np.mean([baseline.label(rows, one["xy"]).sum() / 20 for rows, one in zip(found, skies, strict=True)])
        )
    print(f"50 % complete at a = {claimed:.3f} by injection, {np.interp(0.5, shares, levels):.3f} on independent skies")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for measurement in (section_4, false_rows, pulls, classes, half_complete):
        measurement()
