"""Score and time the default finder, PyBDSF and Aegean on the SKA Data Challenge image."""

import importlib.util
import logging
import shutil
import tempfile
import time
import warnings

import numpy as np
from astropy.io import fits
from astropy.wcs import WCS
from common import real_maps, report, yardstick
from peers import positions

import astro_ilcdetect as ilc


def ours(path):
    sources = ilc.AdaptiveILCFinder(5)(ilc.read_bands(path))
    return positions(sources), sources["band_total_flux"].value[:, 0]


def pybdsf(path):
    import bdsf

    beam = fits.getval(path, "BMAJ"), fits.getval(path, "BMIN"), 0.0
    sources = bdsf.process_image(path, beam=beam, thresh_pix=5.0, ncores=2, quiet=True).sources
    return in_pixels(path, [one.posn_sky_centroid for one in sources]), np.array(
        [one.total_flux for one in sources]
    )


def aegean(path):
    from AegeanTools.source_finder import SourceFinder

    np.linalg.linalg = np.linalg  # a name that Aegean uses, and NumPy 2.4 has dropped
    image, header = fits.getdata(path, header=True)
    plain = WCS(header).celestial.to_header()  # Aegean wants two axes, and the beam's angle
    plain.update(BMAJ=header["BMAJ"], BMIN=header["BMIN"], BPA=0.0, BUNIT="Jy/beam")
    fits.writeto(path, image.squeeze(), plain, overwrite=True)
    sources = SourceFinder(log=logging.getLogger("Aegean")).find_sources_in_image(
        path, innerclip=5, cores=2
    )
    return in_pixels(path, [(one.ra, one.dec) for one in sources]), np.array(
        [one.int_flux for one in sources]
    )


def in_pixels(path, lonlat):
    return WCS(fits.getheader(path)).celestial.all_world2pix(lonlat, 0)


def main():
    folder, times = real_maps("sdc1"), {}
    ours(folder / "image.fits")  # which loads the kernels
    for name, package, find in (
        ("ours", "astro_ilcdetect", ours),
        ("PyBDSF", "bdsf", pybdsf),
        ("Aegean", "AegeanTools", aegean),
    ):
        if importlib.util.find_spec(package) is None:
            print(f"{name} is left out: pip install {package}")
            continue
        with tempfile.TemporaryDirectory() as scratch:  # the peers write beside the image
            path, start = (
                shutil.copyfile(folder / "image.fits", f"{scratch}/image.fits"),
                time.perf_counter(),
            )
            xy, flux = find(path)
            times[name] = time.perf_counter() - start
        for score, value in yardstick("sdc1").score(folder, xy, flux).items():
            report(f"{name}: {score}", value)
    for name in list(times)[1:]:
        report(
            f"our time over {name}'s",
            times["ours"] / times[name],
            0.5 if name == "PyBDSF" else None,
        )


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    main()
