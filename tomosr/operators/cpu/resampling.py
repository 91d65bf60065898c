"""Resampling a line of values at evenly spaced positions, a vector at a time.

A rule (origin, step, reach, cap) puts entry i of the target at index origin + i * step of the
source. A source entry at distance d from there weighs reach - d, kept between 0 and cap: the
overlap of two boxes. Linear interpolation is the case reach = cap = 1.
"""

from typing import Any

import numpy as np

from tomosr.operators.cpu.footprint import ZERO
from tomosr.operators.cpu.lanes import (
    LANES,
    WINDOW,
    filled,
    floor,
    inlined,
    keep_rolled,
    load,
    pick,
    pick_near,
    pointer,
    ramp,
    store,
)

NEAR = np.float32((WINDOW - 4) / (LANES - 1))  # below this step, a vector's sources fit one window
MARGIN = 2 * WINDOW  # zeros that a line needs on either side, for the lanes that miss it


@inlined
def add_interpolated(
    targets: Any, length: int, lines: Any, spacing: int, n_channels: int, span: Any
) -> None:
    """Add linear samples of each line to its target, for a step below NEAR."""
    channel = 0
    while channel < n_channels:
        target, line = pointer(targets, channel * length), pointer(lines, channel * spacing)
        if channel + 4 <= n_channels:  # these share the work of finding their samples
            _add_interpolated(target, length, line, spacing, 4, span)
            channel += 4
        else:
            _add_interpolated(target, length, line, spacing, 1, span)
            channel += 1


@inlined
def _add_interpolated(
    targets: Any, length: int, lines: Any, spacing: int, n_channels: int, span: Any
) -> None:
    start, stop, origin, step = span
    entries = ramp() + start
    for at in range(start, stop, LANES):
        position = entries * step + origin
        index = floor(position)
        for channel in range(n_channels):
            line, target = pointer(lines, channel * spacing), pointer(targets, channel * length)
            below, above = pick_near(line, index, 0), pick_near(line, index, 1)
            store(target, at, load(target, at) + below + (position - index) * (above - below))
        entries += LANES


@inlined
def resample_near(line: Any, rule: Any, target: Any, start: int, stop: int, add: bool) -> None:
    """For a step below NEAR and a reach up to 1.5, so that three source entries are enough."""
    origin, step, reach, cap = rule
    entries, span = ramp() + start, reach + reach
    for at in range(start, stop, LANES):
        keep_rolled()
        edge = entries * step + (origin - reach + np.float32(1))
        index = floor(edge)
        past = edge - index
        result = load(target, at) if add else filled(0)
        result += pick_near(line, index, 0) * _weight(1 - past, span, cap)
        result += pick_near(line, index, 1) * _weight(2 - past, span, cap)
        result += pick_near(line, index, 2) * min(max(past + (span - np.float32(3)), 0), cap)
        store(target, at, result)
        entries += LANES


@inlined
def resample_far(
    source: Any, count: int, rule: Any, target: Any, start: int, stop: int, add: bool
) -> None:
    """For any rule. The source needs no margins, as entries beyond its `count` are masked."""
    origin, step, reach, cap = rule
    span = reach + reach
    for at in range(start, stop, LANES):
        first_edge = np.float32(at) * step + origin - reach
        base = min(int(max(first_edge, ZERO)), count)
        end = min(int(first_edge + np.float32(LANES - 1) * step + span) + 1, count)
        edge = ramp() * step + (first_edge - np.float32(base))
        index = floor(edge)
        rise, result = index - edge, load(target, at) if add else filled(0)
        for tap in range(1, int(span) + 2):
            rise += 1
            values = filled(0)
            for window in range(base, end, WINDOW):
                keep_rolled()
                shift, valid = tap + base - window, min(end - window, WINDOW)
                values += pick(pointer(source, window), index, shift, valid)
            result += values * _weight(rise, span, cap)
        store(target, at, result)


@inlined
def _weight(rise: Any, span: Any, cap: Any) -> Any:
    """Of a source entry that lies `rise` beyond the near end of the reach."""
    return max(min(min(rise, span - rise), cap), 0)
