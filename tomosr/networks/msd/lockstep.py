"""Threads that take many short steps together, none starting a step before all have ended the last.

Waking a thread takes about as long as such a step, so they wait for each other inside the kernel.
One that has waited long returns and is sent again; a busy machine can therefore never lock them up.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from numba import types

from tomosr.networks.msd.matmul import kernel
from tomosr.operators.cpu.lanes import data_of, intrinsic
from tomosr.operators.threads import thread_map

PATIENCE = 8_000_000  # looks at another thread's count: a few milliseconds, as a long step takes


def in_lockstep(work: Callable[[np.ndarray, int], None], workers: int, steps: int) -> None:
    """Call `work(done, worker)` until `done`, each worker's count of steps, is complete."""
    done = np.zeros(workers, np.int64)
    if workers == 1:  # this may itself be one of the pool's threads
        return work(done, 0)
    while done.min() < steps:
        thread_map(lambda worker: work(done, worker), range(workers))


@kernel
def may_start(done: np.ndarray, step: int) -> bool:
    """Wait a moment for every worker to reach `step`, and say whether they did."""
    waited = 0
    for worker in range(len(done)):
        while _read(done[worker:]) < step:
            waited += 1
            if waited > PATIENCE:
                return False
    return True


@kernel
def end_step(done: np.ndarray, worker: int) -> None:
    _write(done[worker:], done[worker] + 1)


@intrinsic
def _read(_: Any, counts: Any) -> Any:
    """`counts[0]`, and with it all that its writer had written before."""

    def write(context: Any, builder: Any, _: Any, values: Any) -> Any:
        return builder.load_atomic(data_of(context, builder, counts, values[0]), "acquire", 8)

    return types.int64(counts), write


@intrinsic
def _write(_: Any, counts: Any, count: Any) -> Any:
    def write(context: Any, builder: Any, _: Any, values: Any) -> None:
        builder.store_atomic(values[1], data_of(context, builder, counts, values[0]), "release", 8)

    return types.void(counts, types.int64), write
