"""The sub-pixel network's prediction on a CPU: its weights and arrays, laid out for the kernels."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from torch import nn

from tomosr.networks.subpixel import kernels
from tomosr.networks.subpixel.kernels import COLUMNS, ROWS, SPAN, TILE
from tomosr.operators.cpu.aligned import aligned_empty
from tomosr.operators.threads import thread_map

TILES_AT_ONCE = 4 * ROWS  # so that their transforms stay in the second-level cache
# Winograd's transform of three taps, at the points of `kernels._spread`.
_TAPS_TO_POINTS = (
    np.array([[6, 0, 0], [-4, -4, -4], [-4, 4, -4], [1, 2, 4], [1, -2, 4], [0, 0, 24]]) / 24
)


def convolved(volume: np.ndarray, first: Any, body: Any) -> tuple[np.ndarray, np.ndarray]:
    """The features of a `volume` (channel, z, y, x) before the last layer of `body`, and after.

    Each starts at index 0 of a larger array (z, y, x, channel).
    """
    lost = np.subtract(first.kernel_size, 1)
    shape = volume.shape[1:] - lost
    channels = _rounded_up(first.out_channels)
    room = (shape[0], shape[1] + TILE - 1, shape[2] + TILE - 1, channels)
    before, features = _zeros(*room), _zeros(*room)

    volume = np.ascontiguousarray(volume)
    offsets = _offsets((len(volume), *first.kernel_size), volume.shape)
    layer = _layer(
        _array(first.weight).reshape(first.out_channels, -1), _array(first.bias), offsets
    )
    thread_map(lambda z: kernels.convolve_plane(features, volume, z, layer), range(shape[0]))
    for convolution in body:
        before, features, shape = features, before, shape - lost
        _residual(features, before, shape, convolution)
    return before, features


def add_knees(knees: np.ndarray, features: np.ndarray, linear: nn.Linear) -> None:
    """`knees += linear(relu(features))`, for `knees` (knee, z, y, x)."""
    weights = _padded(_array(linear.weight))
    knees += _array(linear.bias)[:, None, None, None]
    thread_map(lambda z: kernels.add_knees(knees, features, z, weights), range(knees.shape[1]))


def emitted(
    features: np.ndarray,
    linears: Sequence[nn.Linear],
    fields: Sequence[tuple[np.ndarray, np.ndarray]],
    bends: np.ndarray,
    scale: Sequence[int],
) -> np.ndarray:
    """The fine volume: the cubic field plus what the two `linears` emit, bent at the knees.

    `fields` are the cubic's and each knee's values (z, y, fine x), each with the weights
    (kz, ky, z, y) that interpolate a coarse line's fine lines from its neighbours.
    """
    values, weights = fields[0]
    depth, height = np.subtract(values.shape[:2], weights.shape[2:]) + 1
    length = values.shape[2]
    out = np.empty((depth, scale[0], height, scale[1], length), np.float32)
    layers = tuple(
        _layer(_array(each.weight), _array(each.bias), np.arange(each.in_features))
        for each in linears
    )
    laid_out = tuple(_field(*each) for each in fields)

    def emit(z: int) -> None:
        hidden, blocks = (aligned_empty(length // scale[2], len(bias)) for *_, bias in layers)
        lines = aligned_empty(3, scale[0] * scale[1], _rounded_up(length))
        work = (hidden, blocks, *lines, _zeros(lines.shape[2]))
        kernels.emit_plane(out[z], features, z, layers, laid_out, bends, work)

    thread_map(emit, range(depth))
    return out.reshape(depth * scale[0], height * scale[1], length)


def _residual(out: np.ndarray, features: np.ndarray, shape: np.ndarray, convolution: Any) -> None:
    taps, width, channels = convolution.kernel_size[0], convolution.in_channels, out.shape[3]
    filters = _array(convolution.weight).transpose(3, 4, 2, 1, 0).reshape(9, -1)
    points = np.kron(_TAPS_TO_POINTS, _TAPS_TO_POINTS) @ filters
    weights = _padded(points.reshape(SPAN**2, taps * width, width))
    tap, channel = np.divmod(np.arange(taps * width), width)
    terms = [_terms((turn + tap) % taps * channels + channel, channels) for turn in range(taps)]
    layer = (weights, np.stack(terms), _padded(_array(convolution.bias)))
    corners = TILE * channels * _offsets(-(-shape[1:] // TILE), out.shape[1:3])

    def convolve(first: int) -> None:
        # One spare tile, or the points would lie a power of two apart and share cache lines.
        ring, sums = (aligned_empty(SPAN**2, TILES_AT_ONCE + 1, n * channels) for n in (taps, 1))
        work = (ring, sums, aligned_empty(SPAN**2, COLUMNS), _zeros(channels))
        some = corners[first : first + TILES_AT_ONCE]
        kernels.residual_tiles(out, features, shape[0], some, layer, work)

    thread_map(convolve, range(0, len(corners), TILES_AT_ONCE))


def _layer(weight: np.ndarray, bias: np.ndarray, offsets: np.ndarray) -> tuple[np.ndarray, ...]:
    """For a `weight` (output, input) whose inputs lie at `offsets`."""
    weights = _padded(weight.T)
    return weights, _terms(offsets, weights.shape[1]), _padded(bias)


def _field(values: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, ...]:
    values = _padded(values)
    lines = _offsets((*weights.shape[2:], 1), values.shape)
    return values, np.ascontiguousarray(weights), np.stack([np.arange(len(lines)), lines], 1)


def _terms(offsets: np.ndarray, columns: int) -> np.ndarray:
    """Pairs each input's offset with that of its row of weights."""
    return np.stack([offsets, columns * np.arange(len(offsets))], 1)


def _offsets(window: Any, shape: Sequence[int]) -> np.ndarray:
    """Where the values of a `window` at the origin lie in a flattened array of this `shape`."""
    return np.ravel_multi_index(tuple(np.indices(tuple(window))), tuple(shape)).ravel()


def _array(parameter: Any) -> np.ndarray:
    return parameter.detach().numpy()


def _rounded_up(count: int) -> int:
    return math.ceil(count / COLUMNS) * COLUMNS


def _padded(array: np.ndarray) -> np.ndarray:
    padded = _zeros(*array.shape[:-1], _rounded_up(array.shape[-1]))
    padded[..., : array.shape[-1]] = array
    return padded


def _zeros(*shape: int) -> np.ndarray:
    array = aligned_empty(*shape)
    array.fill(0)
    return array
