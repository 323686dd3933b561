"""Repeat the experiments of Vio et al. (2013), as figures in a folder and numbers on the screen."""

import argparse
import warnings
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from scipy import stats
from scipy.spatial import KDTree

import astro_ilcdetect as ilc

PER_SIGMA = np.sqrt(8 * np.log(2))


def amplitude(image, sigma=3.0, window=None):
    return (
        ilc.MILCFinder(fwhm=sigma * PER_SIGMA, spectrum=[1], window=window).filter(image).amplitude
    )


def spot(size, x, y, sigma):
    down, across = np.ogrid[:size, :size]
    return np.exp(-((across - x) ** 2 + (down - y) ** 2) / (2 * sigma**2))


def window_size(folder):
    """Figures 1 and 2: the error of a, and detection against false alarms, in white noise."""
    noise, windows = np.random.default_rng(0).normal(size=(1500, 1500)), (7, 9, 13, 19, 25, 31, 41)
    maps = {window: amplitude(noise, window=window)[25:-25, 25:-25] for window in windows}
    figure = Figure(figsize=(12, 3.4), layout="constrained")
    first, *others = figure.subplots(1, 4)
    first.plot(np.array(windows) // 2, [values.std() for values in maps.values()], "o-")
    first.set(
        xlabel="Half-width of the window (pixels)", ylabel=r"$\sigma_a / \sigma_n$", yscale="log"
    )
    print(
        "sigma_a by window:",
        ", ".join(f"{window}: {values.std():.3f}" for window, values in maps.items()),
    )
    rates = np.geomspace(1e-3, 0.9, 40)
    for ax, peak in zip(others, (0.25, 0.5, 1.0), strict=True):
        for window in (13, 19, 31):
            values = maps[window][::3, ::3].ravel()
            found = np.array(
                [np.mean(values + peak > cut) for cut in np.quantile(values, 1 - rates)]
            )
            (line,) = ax.semilogx(rates, found, label=f"{window} pixels")
            ax.plot(
                rates,
                stats.norm.sf(stats.norm.isf(rates) - peak / values.std()),
                ":",
                color=line.get_color(),
            )
            print(f"a = {peak} sigma_n, window {window}: P_D = {found[0]:.3f} at P_FA = 0.001")
        ax.set(
            xlabel=r"$P_{FA}$", ylabel=r"$P_D$", title=rf"$a = {peak}\,\sigma_n$ (dotted: theory)"
        )
    others[0].legend()
    figure.savefig(folder / "window.png", dpi=130)


def section_4(folder):
    figure = Figure(figsize=(21, 9), layout="constrained")
    for row, case in enumerate(("falling", "background")):
        skies = [ilc.simulate.paper_sky(seed, case) for seed in range(6)]
        for column, kind in enumerate(
            (ilc.MILCFinder, ilc.MMILCFinder, ilc.NPMILCFinder, ilc.NPMMILCFinder)
        ):
            found = others = 0
            for cube, truth in skies:
                known = {"spectrum": truth["band_amplitude"][0]} if column < 2 else {}
                finder = kind(3.5 if kind is ilc.NPMMILCFinder else 4, noise="white", **known)
                if (table := finder(cube)) is not None:
                    rows, true = (
                        np.column_stack([t["x_centroid"], t["y_centroid"]]) for t in (table, truth)
                    )
                    real = np.sum(KDTree(rows).query(true)[0] < 4)
                    found, others = found + real, others + len(table) - real
            print(
                f"{case:11}{kind.__name__:14} found {found / 6:4.1f} of 20, other rows "
                f"{others / 6:.1f}"
            )
            ax = figure.add_subplot(
                2, 4, 4 * row + column + 1, projection=cube.wcs, title=f"{kind.__name__}, {case}"
            )
            ilc.plot.significance_map(finder.filter(cube), table, ax=ax)
            ax.plot(truth["x_centroid"], truth["y_centroid"], "k+", markersize=4)
    figure.savefig(folder / "section_4.png", dpi=80)


def appendix(folder):
    """Sources in noise of half their peak, filtered with the PSF assumed and with the right one."""
    pair = spot(121, 54, 60, 3) + spot(121, 66, 60, 3)
    cases = {
        "4 px source, 3 px PSF": (spot(121, 60, 60, 4), 3, 4),
        "3 px source, 4 px PSF": (spot(121, 60, 60, 3), 4, 3),
        "10 px source, 3 px PSF": (spot(121, 60, 60, 10), 3, 10),
        "pair, 12 px apart": (pair, 3, 3),
        "pair on a slope": (pair + 0.05 * np.arange(121) - 0.03 * np.arange(121)[:, None], 3, 3),
    }
    rng, figure = np.random.default_rng(0), Figure(figsize=(13, 8), layout="constrained")
    noise, wide = 0.5 * rng.normal(size=(121, 121)), 0.5 * rng.normal(size=(1000, 1000))
    for axes, (name, (model, assumed, right)) in zip(
        figure.subplots(3, 5).T, cases.items(), strict=True
    ):
        images = model + noise, amplitude(model + noise, assumed), amplitude(model + noise, right)
        for ax, image, label in zip(axes, images, (name, "PSF assumed", "right PSF"), strict=True):
            ax.imshow(image[15:-15, 15:-15], origin="lower")
            ax.set(title=label, xticks=[], yticks=[])
        used, best = (
            np.nanmax(amplitude(model, s)[40:81, 40:81]) / amplitude(wide, s)[40:-40, 40:-40].std()
            for s in (assumed, right)
        )
        table = ilc.MILCFinder(4, assumed * PER_SIGMA, spectrum=[1])(model + noise)
        rows = (
            []
            if table is None
            else [
                (round(float(row["a"]), 2), ilc.SourceFlags(int(row["flags"])).name)
                for row in table
            ]
        )
        print(f"{name:24} S/N {used:.1f}, with the right PSF {best:.1f}; rows (a, flags): {rows}")
    figure.savefig(folder / "appendix.png", dpi=100)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    folder = parser.parse_args().folder
    folder.mkdir(parents=True, exist_ok=True)
    warnings.simplefilter("ignore")
    for experiment in (window_size, section_4, appendix):
        experiment(folder)
