"""The processes that share one job."""

from collections.abc import Callable
from dataclasses import dataclass


@dataclass(frozen=True)
class Team:
    """This process's place among them. The default is to work alone."""

    rank: int = 0
    size: int = 1
    local_rank: int = 0  # among those on this machine
    local_size: int = 1
    wait_for_all: Callable[[], None] = lambda: None

    @property
    def leads(self) -> bool:
        return self.rank == 0

    def share(self, count: int) -> range:
        """This rank's consecutive part of `range(count)`."""
        return range(count * self.rank // self.size, count * (self.rank + 1) // self.size)


ALONE = Team()
