"""Gaussian components, seen through beams, on a stamp's Fourier modes: what they leave, and their normal equations.

A component's parameters are one for each of the modes' levers, then its flux in each plane. Complex values are kept as
(real or imaginary part, ..., mode), so that every loop runs over plain numbers.

The derivative by any parameter is the component's profile, times a lever or 1, times a mixture of the planes'
responses. So the products of derivatives follow from those of the responses, and no Jacobian is ever made.
"""

from typing import Any, NamedTuple

import numpy as np

from .elimination import clear
from .jit import helper, inlined, kernel
from .simd import fill, load, store, total

#: Modes come in whole vectors of this length. Those that fill the last have no response, and no data.
LANES = 16
_SHIFTS = 2  # the first levers move a component: their derivatives have a factor of -i

#: The real and imaginary parts of a vector.
_Complex = tuple[Any, Any]


class Modes(NamedTuple):
    """The modes of stamps of one size, in units in which each real number is taken to have unit noise."""

    side: int
    cycles: np.ndarray  #: (2, mode): whole waves across the stamp, along x and y
    levers: (
        np.ndarray
    )  #: (lever, mode): kx, ky, -kx² / 2, -kx ky and -ky² / 2, which multiply x, y, xx, xy and yy
    response: (
        np.ndarray
    )  #: (plane, part, whitened plane, mode): what a unit point source at the origin gives
    noise: np.ndarray  #: (whitened plane, whitened plane, mode): the true covariance, which may be below the identity
    products: (
        np.ndarray
    )  #: (2, plane, part, plane, mode): of the responses, plainly and with the noise between them

    @classmethod
    def of(cls, side: int, cycles: np.ndarray, response: np.ndarray, noise: np.ndarray) -> "Modes":
        """Lay them out, given the response as complex (plane, whitened plane, mode)."""
        cycles, noise = _padded(cycles), _padded(noise)
        kx, ky = 2 * np.pi / side * cycles
        levers = np.array([kx, ky, -(kx**2) / 2, -kx * ky, -(ky**2) / 2])
        response = _padded(response)
        noisy = np.einsum("wvm,qvm->qwm", noise, response)
        products = np.array(
            [np.einsum("pwm,qwm->pqm", response.conj(), other) for other in (response, noisy)]
        )
        return cls(side, cycles, levers, as_parts(response), noise, as_parts(products))


def _padded(modes: np.ndarray) -> np.ndarray:
    count = modes.shape[-1]
    padded = np.zeros((*modes.shape[:-1], count + -count % LANES), modes.dtype)
    padded[..., :count] = modes
    return padded


def as_parts(modes: np.ndarray) -> np.ndarray:
    """Turn complex (..., plane, mode) into (..., part, plane, mode)."""
    return _padded(np.stack([modes.real, modes.imag], axis=-3))


class Room(NamedTuple):
    """Room to work in."""

    phases: np.ndarray
    profiles: np.ndarray  #: (component, part, mode)
    mixtures: (
        np.ndarray
    )  #: (component, plane, part, mode): each plane's response times that of the component's fluxes
    lines: np.ndarray  #: (2, part, mode)
    by_plane: np.ndarray  #: (2, plane, part, mode)


@inlined
def make_room(modes: Modes, count: int) -> Room:
    """Make it for so many components."""
    planes, _, _, size = modes.response.shape
    return Room(
        np.empty((2, modes.side + 1, 2)),
        np.empty((count, 2, size)),
        np.empty((count, planes, 2, size)),
        np.empty((2, 2, size)),
        np.empty((2, planes, 2, size)),
    )


@helper
def _exp(x: float) -> float:
    """Return the exponential to 1e-10, as the 128th power of a series, since the library's does not vectorise."""
    t = (x if x > -40.0 else -40.0) / 128
    value = 1 + t * (1 + t * (1 / 2 + t * (1 / 6 + t * (1 / 24 + t * (1 / 120 + t * (1 / 720))))))
    for _ in range(7):
        value *= value
    return value


@helper
def _profile(
    modes: Modes, component: np.ndarray, phases: np.ndarray, real: np.ndarray, imag: np.ndarray
) -> None:
    """Fill in the transform of a Gaussian of unit flux, given its (x, y, xx, xy, yy)."""
    half, cycles, levers = modes.side // 2, modes.cycles, modes.levers
    for axis in range(2):
        angle = -2 * np.pi / modes.side * component[axis]
        step_cos, step_sin, cos, sin = np.cos(angle), np.sin(angle), 1.0, 0.0
        for i in range(half + 1):
            phases[axis, half + i, 0] = phases[axis, half - i, 0] = cos
            phases[axis, half + i, 1], phases[axis, half - i, 1] = sin, -sin
            cos, sin = cos * step_cos - sin * step_sin, sin * step_cos + cos * step_sin
    for m in range(len(real)):
        by_x, by_y = (
            phases[0, np.uint64(half + cycles[0, m])],
            phases[1, np.uint64(half + cycles[1, m])],
        )
        real[m], imag[m] = (
            by_x[0] * by_y[0] - by_x[1] * by_y[1],
            by_x[0] * by_y[1] + by_x[1] * by_y[0],
        )
    xx, xy, yy = component[2], component[3], component[4]
    for m in range(len(real) if xx or yy else 0):
        size = _exp(xx * levers[2, m] + xy * levers[3, m] + yy * levers[4, m])
        real[m] *= size
        imag[m] *= size


@inlined
def _get(array: np.ndarray, at: int) -> _Complex:
    """Read a vector of complex values from an array whose first axis is their part."""
    return load(array, at, LANES), load(array, array.size // 2 + at, LANES)


@inlined
def _set(array: np.ndarray, at: int, values: _Complex) -> None:
    store(array, at, values[0])
    store(array, array.size // 2 + at, values[1])


@inlined
def _zero() -> _Complex:
    return fill(0.0, LANES), fill(0.0, LANES)


@inlined
def _plus(sums: _Complex, factor: float, values: _Complex) -> _Complex:
    return sums[0] + factor * values[0], sums[1] + factor * values[1]


@inlined
def _times(first: _Complex, second: _Complex) -> _Complex:
    return first[0] * second[0] - first[1] * second[1], first[0] * second[1] + first[1] * second[0]


@inlined
def _conjugate_times(first: _Complex, second: _Complex) -> _Complex:
    return first[0] * second[0] + first[1] * second[1], first[0] * second[1] - first[1] * second[0]


@helper
def subtract_model(
    modes: Modes, data: np.ndarray, parameters: np.ndarray, room: Room, left: np.ndarray
) -> float:
    """Fill in the components' profiles, and the data less the model. Returns its χ²."""
    (_, planes, size), signals, chi2 = data.shape, room.by_plane[0], fill(0.0, LANES)
    for c in range(len(parameters)):
        _profile(modes, parameters[c], room.phases, room.profiles[c, 0], room.profiles[c, 1])
    for m in range(0, size, LANES):
        for p in range(planes):
            signal = _zero()
            for c in range(len(parameters)):
                signal = _plus(
                    signal, parameters[c, len(modes.levers) + p], _get(room.profiles[c], m)
                )
            _set(signals[p], m, signal)
        for at in range(m, planes * size, size):
            rest = _get(data, at)
            for p in range(planes):
                rest = _plus(rest, -1.0, _times(_get(modes.response[p], at), _get(signals[p], m)))
            _set(left, at, rest)
            chi2 += rest[0] * rest[0] + rest[1] * rest[1]
    return total(chi2)


@inlined
def _on_lever(levers: np.ndarray, lever: int, line: np.ndarray, sign: float) -> float:
    """Sum the real part of a line times a derivative's factor; or, with a ``sign`` of -1, times its conjugate."""
    size, sums = line.shape[1], fill(0.0, LANES)
    for m in range(0, size, LANES):
        sums += load(levers, lever * size + m, LANES) * load(
            line, (lever < _SHIFTS) * size + m, LANES
        )
    return total(sums) * (sign if lever < _SHIFTS else 1.0)


@inlined
def _on_levers(levers: np.ndarray, first: int, second: int, line: np.ndarray) -> float:
    """Sum the real part of a line times the conjugate of one derivative's factor, and another's factor."""
    size, sums, turns = (
        line.shape[1],
        fill(0.0, LANES),
        int(second < _SHIFTS) - int(first < _SHIFTS),
    )
    for m in range(0, size, LANES):
        factors = load(levers, first * size + m, LANES) * load(levers, second * size + m, LANES)
        sums += factors * load(line, abs(turns) * size + m, LANES)
    return -total(sums) if turns < 0 else total(sums)


@helper
def fill_gradient(
    modes: Modes,
    left: np.ndarray,
    parameters: np.ndarray,
    rows: np.ndarray,
    room: Room,
    out: np.ndarray,
) -> None:
    """Multiply what `subtract_model` left by each derivative. ``rows`` number the free parameters; others are -1."""
    (_, planes, size), fluxes, seen, whole = (
        left.shape,
        len(modes.levers),
        room.by_plane[0],
        room.lines[0],
    )
    for p in range(planes):
        for m in range(0, size, LANES):
            filtered = _zero()
            for at in range(m, planes * size, size):
                filtered = _plus(
                    filtered, 1.0, _conjugate_times(_get(modes.response[p], at), _get(left, at))
                )
            _set(seen[p], m, filtered)
    for c in range(len(parameters)):
        clear(whole)
        for p in range(planes):
            flux, sums = parameters[c, fluxes + p], fill(0.0, LANES)
            for m in range(0, size, LANES):
                centred = _conjugate_times(_get(room.profiles[c], m), _get(seen[p], m))
                _set(whole, m, _plus(_get(whole, m), flux, centred))
                sums += centred[0]
            if rows[c, fluxes + p] >= 0:
                out[rows[c, fluxes + p]] = total(sums)
        for lever in range(fluxes):
            if rows[c, lever] >= 0:
                out[rows[c, lever]] = _on_lever(modes.levers, lever, whole, -1.0)


@inlined
def _put(out: np.ndarray, row: int, column: int, value: float) -> None:
    out[row, column] = out[column, row] = value


@helper
def _fill_block(
    products: np.ndarray,
    levers: np.ndarray,
    parameters: np.ndarray,
    rows: np.ndarray,
    c: int,
    d: int,
    room: Room,
    out: np.ndarray,
) -> None:
    """Multiply each derivative of component ``c`` by each of component ``d``."""
    planes, (fluxes, size), overlap, both = (
        len(products),
        levers.shape,
        room.lines[0],
        room.lines[1],
    )
    # A unit flux of one component, in each plane, times the whole of the other; and ``both`` wholes.
    of_c, of_d = room.by_plane[0], room.by_plane[1]
    for m in range(0, size, LANES):
        shared, wholes = (
            _conjugate_times(_get(room.profiles[c], m), _get(room.profiles[d], m)),
            _zero(),
        )
        _set(overlap, m, shared)
        for p in range(planes):
            with_d = _times(shared, _get(room.mixtures[d, p], m))
            _set(of_c[p], m, with_d)
            _set(of_d[p], m, _conjugate_times(_get(room.mixtures[c, p], m), shared))
            wholes = _plus(wholes, parameters[c, fluxes + p], with_d)
        _set(both, m, wholes)
    for p in range(planes):
        for q in range(p + 1 if c == d else planes):
            if rows[c, fluxes + p] >= 0 and rows[d, fluxes + q] >= 0:
                sums = fill(0.0, LANES)
                for m in range(0, size, LANES):
                    sums += _times(_get(overlap, m), _get(products[p], q * size + m))[0]
                _put(out, rows[c, fluxes + p], rows[d, fluxes + q], total(sums))
    for lever in range(fluxes):
        for p in range(planes):
            if rows[d, lever] >= 0 and rows[c, fluxes + p] >= 0:
                _put(
                    out, rows[c, fluxes + p], rows[d, lever], _on_lever(levers, lever, of_c[p], 1.0)
                )
            if rows[c, lever] >= 0 and rows[d, fluxes + p] >= 0 and c != d:
                _put(
                    out,
                    rows[c, lever],
                    rows[d, fluxes + p],
                    _on_lever(levers, lever, of_d[p], -1.0),
                )
        for other in range(lever + 1 if c == d else fluxes):
            if rows[c, lever] >= 0 and rows[d, other] >= 0:
                _put(out, rows[c, lever], rows[d, other], _on_levers(levers, lever, other, both))


@helper
def fill_products(
    products: np.ndarray,
    levers: np.ndarray,
    parameters: np.ndarray,
    rows: np.ndarray,
    room: Room,
    out: np.ndarray,
) -> None:
    """Multiply the derivatives by one another, given one set of the responses' ``products``, and the profiles."""
    planes, (fluxes, size) = len(products), levers.shape
    for c in range(len(parameters)):
        for p in range(planes):
            for m in range(0, size, LANES):
                mixture = _zero()
                for q in range(planes):
                    mixture = _plus(
                        mixture, parameters[c, fluxes + q], _get(products[p], q * size + m)
                    )
                _set(room.mixtures[c, p], m, mixture)
        for d in range(c + 1):
            _fill_block(products, levers, parameters, rows, c, d, room, out)


@kernel
def subtract_models(
    modes: Modes, data: np.ndarray, models: np.ndarray, parameters: np.ndarray
) -> None:
    """Subtract models in place. Each is (its stamp of ``data``, the start and the stop of its ``parameters``)."""
    for index in range(len(models)):
        stamp, own = data[models[index, 0]], parameters[models[index, 1] : models[index, 2]]
        subtract_model(modes, stamp, own, make_room(modes, len(own)), stamp)


@kernel
def normal_equations(
    modes: Modes,
    data: np.ndarray,
    models: np.ndarray,
    parameters: np.ndarray,
    rows: np.ndarray,
    levers: np.ndarray,
    matrices: np.ndarray,
    gradients: np.ndarray,
) -> None:
    """Fill in each model's JᵀJ and JᵀNJ, and its Jᵀr: J is the Jacobian, N the noise's covariance, r the residual.

    ``rows`` say where each parameter goes in them, or are -1. Each model has ``levers`` of its own.
    """
    left = np.empty(data.shape[1:])
    for index in range(len(models)):
        stamp, start, stop = models[index, 0], models[index, 1], models[index, 2]
        own = Modes(
            modes.side, modes.cycles, levers[index], modes.response, modes.noise, modes.products
        )
        model, model_rows, room = (
            parameters[start:stop],
            rows[start:stop],
            make_room(modes, stop - start),
        )
        subtract_model(own, data[stamp], model, room, left)
        fill_gradient(own, left, model, model_rows, room, gradients[index])
        for which in range(2):
            fill_products(
                own.products[which], own.levers, model, model_rows, room, matrices[index, which]
            )
