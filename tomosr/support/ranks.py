"""The processes that share one job."""

from collections.abc import Callable
from dataclasses import dataclass


@dataclass(frozen=True)
class ProcessGroup:
    """This process's place among them. The default is to work alone."""

    rank: int = 0
    world_size: int = 1
    local_rank: int = 0  # among those on this machine
    local_world_size: int = 1
    barrier: Callable[[], None] = lambda: None

    @property
    def is_global_zero(self) -> bool:
        return self.rank == 0

    def share(self, count: int) -> range:
        """This rank's consecutive part of `range(count)`."""
        return range(
            count * self.rank // self.world_size, count * (self.rank + 1) // self.world_size
        )


SINGLE_PROCESS = ProcessGroup()
