"""χ² of a few components on a stamp's Fourier modes, and its derivatives.

If s(k) is the components' transform before the beams, then χ² = Σₖ (s† G s - 2 Re s† u), up to a
constant. G is `curvature`, the inverse noise seen through the beams. u is `data`, the data seen
through both.

A component's parameters are its flux in each band, x and y, and as many of its shape as its form.
"""

from typing import NamedTuple

import numpy as np

from .compiling import inner, kernel

_BATCH = 256  # modes whose products are held at once, so that they stay in the processor's cache
_VANISHED = 30.0  # a Gaussian with a larger exponent is below 1e-13


class Modes(NamedTuple):
    """The data and the noise on a stamp."""

    harmonics: np.ndarray  #: (mode, 2): how many waves each has across the stamp, in x and in y
    fundamental: np.ndarray  #: (2,): the kx and ky of one wave across it, in radians a pixel
    curvature: np.ndarray  #: (mode, band, band)
    data: np.ndarray  #: (mode, band)

    @property
    def k(self) -> np.ndarray:
        """(mode, 2): (kx, ky) in radians a pixel."""
        return self.harmonics * self.fundamental


class Parameters(NamedTuple):
    """Components, as arrays whose first axis is the component."""

    xy: np.ndarray
    shape: np.ndarray
    flux: np.ndarray
    form: np.ndarray
    family: np.ndarray


class Families(NamedTuple):
    """The families of a search, as arrays whose first axis is the family."""

    shares: np.ndarray  #: (family, term) of the profile; unused terms are zero
    variances: np.ndarray  #: (family, term)
    spectra: np.ndarray  #: (family, spectrum, band); unused ones are zero
    colour_scatter: np.ndarray
    size_range: np.ndarray  #: (family, 2)
    round_shape: np.ndarray  #: (3,): the shape of unit size that is round on the sky


@kernel
def weigh_stamp(
    stamp: np.ndarray, templates: np.ndarray, shares: np.ndarray, precisions: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return G and u for one stamp.

    ``stamp`` is the whitened data, (mode, channel), and ``templates`` the whitened beams,
    (mode, channel, band). ``shares`` and ``precisions`` are each octave's Hⱼ² and Cⱼ⁻¹.
    """
    n_modes, n_bands = templates.shape[:2]
    out = np.empty((n_modes, n_bands, n_bands), np.complex128)
    data = np.zeros((n_modes, n_bands), np.complex128)
    inverse = np.empty((n_bands, n_bands))
    weighted = np.empty(n_bands, np.complex128)
    for m in range(n_modes):
        inverse[:] = 0
        for j in range(len(precisions)):
            if shares[m, j] == 0:
                continue
            for p in range(n_bands):
                for q in range(n_bands):
                    inverse[p, q] += shares[m, j] * precisions[j, p, q]
        for b in range(n_bands):
            for p in range(n_bands):
                total = 0j
                for q in range(n_bands):
                    total += inverse[p, q] * templates[m, q, b]
                weighted[p] = total
                data[m, b] += np.conj(total) * stamp[m, p]
            for a in range(n_bands):
                total = 0j
                for p in range(n_bands):
                    total += np.conj(templates[m, p, a]) * weighted[p]
                out[m, a, b] = total
    return out, data


@inner
def _unit_transforms(
    modes: Modes, components: Parameters, families: Families
) -> tuple[np.ndarray, np.ndarray]:
    """Return (component, mode) transforms for unit flux, and their slopes with -kᵀ shape k / 2."""
    harmonics = modes.harmonics
    values = np.empty((len(components.xy), len(harmonics)), np.complex128)
    slopes = np.empty_like(values)
    highest = 0
    for m in range(len(harmonics)):
        highest = max(highest, abs(harmonics[m, 0]), abs(harmonics[m, 1]))
    shifts = np.ones((2, 2 * highest + 1), np.complex128)  # negative harmonics count from the end
    for c in range(len(components.xy)):
        for axis in range(2):
            angle = modes.fundamental[axis] * components.xy[c, axis]
            turn = complex(np.cos(angle), -np.sin(angle))
            for harmonic in range(1, highest + 1):
                shifts[axis, harmonic] = shifts[axis, harmonic - 1] * turn
                shifts[axis, -harmonic] = np.conj(shifts[axis, harmonic])
        xx, xy, yy = components.shape[c]
        family = components.family[c]
        for m in range(len(harmonics)):
            kx = harmonics[m, 0] * modes.fundamental[0]
            ky = harmonics[m, 1] * modes.fundamental[1]
            exponent = (xx * kx**2 + 2 * xy * kx * ky + yy * ky**2) / 2
            value = 0.0
            slope = 0.0
            for term in range(families.shares.shape[1]):
                part = families.shares[family, term]
                term_exponent = exponent * families.variances[family, term]
                if term_exponent > _VANISHED:
                    continue
                if term_exponent != 0:
                    part *= np.exp(-term_exponent)
                value += part
                slope += part * families.variances[family, term]
            shift = shifts[0, harmonics[m, 0]] * shifts[1, harmonics[m, 1]]
            values[c, m] = complex(value * shift.real, value * shift.imag)
            slopes[c, m] = complex(slope * shift.real, slope * shift.imag)
    return values, slopes


@inner
def _model_response(
    curvature: np.ndarray, values: np.ndarray, flux: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return s and G s, each (mode, band), given the components' transforms for unit flux."""
    n_modes, n_bands = curvature.shape[:2]
    model = np.empty((n_modes, n_bands), np.complex128)
    response = np.empty((n_modes, n_bands), np.complex128)
    for m in range(n_modes):
        for b in range(n_bands):
            total = 0j
            for c in range(len(flux)):
                total += complex(flux[c, b] * values[c, m].real, flux[c, b] * values[c, m].imag)
            model[m, b] = total
        for a in range(n_bands):
            total = 0j
            for b in range(n_bands):
                total += curvature[m, a, b] * model[m, b]
            response[m, a] = total
    return model, response


@kernel
def model_of(
    modes: Modes, components: Parameters, families: Families
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the (component, mode) transforms for unit flux; then s and G s, each (mode, band)."""
    values, _ = _unit_transforms(modes, components, families)
    model, response = _model_response(modes.curvature, values, components.flux)
    return values, model, response


@inner
def _patterns(
    modes: Modes, components: Parameters, values: np.ndarray, slopes: np.ndarray, axes: np.ndarray
) -> np.ndarray:
    """Return (pattern, 2, mode): the real and imaginary parts of the patterns.

    A component has one for all its fluxes, and one for each parameter of its position and shape.
    """
    n_modes = len(modes.harmonics)
    patterns = np.empty((3 * len(values) + components.form.sum(), 2, n_modes))
    first = 0
    for c in range(len(values)):
        for m in range(n_modes):
            kx = modes.harmonics[m, 0] * modes.fundamental[0]
            ky = modes.harmonics[m, 1] * modes.fundamental[1]
            real, imaginary = values[c, m].real, values[c, m].imag
            patterns[first, 0, m], patterns[first, 1, m] = real, imaginary
            # A move multiplies the transform by -i k.
            patterns[first + 1, 0, m], patterns[first + 1, 1, m] = kx * imaginary, -kx * real
            patterns[first + 2, 0, m], patterns[first + 2, 1, m] = ky * imaginary, -ky * real
            for i in range(components.form[c]):
                xx, xy, yy = axes[c, i, 0], axes[c, i, 1], axes[c, i, 2]
                exponent = (xx * kx**2 + 2 * xy * kx * ky + yy * ky**2) / 2
                patterns[first + 3 + i, 0, m] = -exponent * slopes[c, m].real
                patterns[first + 3 + i, 1, m] = -exponent * slopes[c, m].imag
        first += 3 + components.form[c]
    return patterns


@inner
def _parameters_of_patterns(components: Parameters) -> tuple[np.ndarray, np.ndarray]:
    """Return, for each pattern in each band, the parameter that it belongs to and its strength."""
    n_bands = components.flux.shape[1]
    count = 3 * len(components.xy) + components.form.sum()
    parameters = np.empty((count, n_bands), np.int64)
    strengths = np.ones((count, n_bands))
    pattern = 0
    first = 0
    for c in range(len(components.xy)):
        for b in range(n_bands):
            parameters[pattern, b] = first + b
            for i in range(2 + components.form[c]):
                parameters[pattern + 1 + i, b] = first + n_bands + i
                strengths[pattern + 1 + i, b] = components.flux[c, b]
        pattern += 3 + components.form[c]
        first += n_bands + 2 + components.form[c]
    return parameters, strengths


@inner
def _pairs_of_patterns(forms: np.ndarray, coupled: bool | np.bool) -> np.ndarray:
    """Return (pair, 2) patterns i and j ≤ i. Unless ``coupled``, both are of one component."""
    pairs = np.empty(((3 * len(forms) + forms.sum()) ** 2, 2), np.int64)
    count = 0
    first = 0
    for form in forms:
        for i in range(first, first + 3 + form):
            for j in range(0 if coupled else first, i + 1):
                pairs[count, 0], pairs[count, 1] = i, j
                count += 1
        first += 3 + form
    return pairs[:count]


@inner
def _overlaps(patterns: np.ndarray, pairs: np.ndarray, curvature: np.ndarray) -> np.ndarray:
    """Return Re Σₖ φᵢ* φⱼ G, as (pair, band × band)."""
    n_modes = len(curvature)
    # G is real unless a beam is lopsided. Then its imaginary part is summed in a second pass.
    parts = curvature.reshape(n_modes, -1).view(np.float64).reshape(n_modes, -1, 2)
    sums = np.zeros((len(pairs), parts.shape[1]))
    for start in range(0, n_modes, _BATCH):
        size = min(_BATCH, n_modes - start)
        products = np.empty((len(sums), size))
        weights = np.empty((size, parts.shape[1]))
        for part in range(2):
            is_needed = False
            for m in range(size):
                for entry in range(parts.shape[1]):
                    weights[m, entry] = parts[start + m, entry, part]
                    is_needed |= weights[m, entry] != 0
            if not is_needed:
                continue
            sign = 1.0 - 2.0 * part
            for pair in range(len(pairs)):
                i, j = pairs[pair, 0], pairs[pair, 1]
                for m in range(np.uint64(size)):
                    mode = np.uint64(start) + m
                    with_real = patterns[i, part, mode] * patterns[j, 0, mode]
                    with_imaginary = patterns[i, 1 - part, mode] * patterns[j, 1, mode]
                    products[pair, m] = with_real + sign * with_imaginary
            batch_sums = np.dot(products, weights)
            for pair in range(len(sums)):
                for entry in range(parts.shape[1]):
                    sums[pair, entry] += batch_sums[pair, entry]
    return sums


@inner
def normal_equations(
    modes: Modes,
    components: Parameters,
    families: Families,
    axes: np.ndarray,
    coupled: bool | np.bool_,
) -> tuple[float, np.ndarray, np.ndarray]:
    """Return χ², half its downhill gradient, and the Fisher matrix.

    ``axes`` is (component, 3, 3): the change of shape that each shape parameter makes. Unless
    ``coupled``, the Fisher matrix is left empty between one component and another.

    The derivative of s with a parameter is one *pattern* φ(k), at some strength in each band. So
    the sums over modes are made for each pair of patterns, not for each pair of parameters.
    """
    n_modes, n_bands = modes.data.shape
    values, slopes = _unit_transforms(modes, components, families)
    model, response = _model_response(modes.curvature, values, components.flux)
    chi2 = 0.0
    left = np.empty((2, n_modes, n_bands))  # u - G s
    for m in range(n_modes):
        for b in range(n_bands):
            difference = modes.data[m, b] - response[m, b]
            chi2 -= (np.conj(model[m, b]) * (difference + modes.data[m, b])).real
            left[0, m, b], left[1, m, b] = difference.real, difference.imag

    patterns = _patterns(modes, components, values, slopes, axes)
    with_data = np.dot(patterns.reshape(len(patterns), -1), left.reshape(-1, n_bands))
    pairs = _pairs_of_patterns(components.form, coupled)
    overlaps = _overlaps(patterns, pairs, modes.curvature)

    parameters, strengths = _parameters_of_patterns(components)
    count = parameters[-1, -1] + 1
    downhill = np.zeros(count)
    fisher = np.zeros((count, count))
    for i in range(len(patterns)):
        for a in range(n_bands):
            downhill[parameters[i, a]] += strengths[i, a] * with_data[i, a]
    for pair in range(len(pairs)):
        i, j = pairs[pair, 0], pairs[pair, 1]
        for a in range(n_bands):
            for b in range(n_bands):
                term = strengths[i, a] * strengths[j, b] * overlaps[pair, a * n_bands + b]
                fisher[parameters[i, a], parameters[j, b]] += term
                if j < i:
                    fisher[parameters[j, b], parameters[i, a]] += term
    return chi2, downhill, fisher


expansion = kernel(normal_equations)
