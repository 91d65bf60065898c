"""Stopping every rank of a job as soon as one of them has stopped.

Ranks that divide a volume meet only at its end, which may be hours after one was killed. So each
keeps an idle connection to rank 0, which the operating system closes when a process dies. Unlike
a heartbeat, that cannot mistake a busy rank for a dead one.
"""

import os
import socket
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from datetime import timedelta

import torch.distributed as dist

from tomosr.support.ranks import ProcessGroup

START_SECONDS = 1800  # for all ranks to be up
GRACE_SECONDS = 2  # for an error that all ranks share to be reported as itself
# The kernel probes a silent machine, and gives it up after 10 + 5 x 6 seconds.
_KEEP_ALIVE = {"TCP_KEEPIDLE": 10, "TCP_KEEPINTVL": 5, "TCP_KEEPCNT": 6}
_READY, _FINISHED = b"+", b"."


@contextmanager
def lifeline(group: ProcessGroup) -> Iterator[None]:
    """End this process, with a message, if another rank stops before it has left this block."""
    try:
        lines = _connect(group)
        # Only now is torch's store closed, and its port free for the job's own process group.
        for line in lines.values():
            line.sendall(_READY)
            line.recv(1)
    except (RuntimeError, ValueError, OSError) as error:
        reason = str(error).partition("\n")[0].rstrip(".")
        raise ConnectionError(
            f"Rank {group.rank} of {group.world_size} could not reach the others ({reason}). "
            "Check MASTER_ADDR and MASTER_PORT, and that every rank was started"
        ) from error
    lost: list[str] = []
    leaving = threading.Event()

    def watch(rank: int, line: socket.socket) -> None:
        with suppress(OSError):
            if line.recv(1) == _FINISHED:
                return
        lost.append(
            f"Rank {rank} stopped, so rank {group.rank} stops too. Unless it was killed, its own "
            "message says why. Add resume=true to go on"
        )
        if not leaving.wait(GRACE_SECONDS):
            print(f"Error: {lost[0]}.", file=sys.stderr, flush=True)
            os._exit(1)

    for each in lines.items():
        threading.Thread(target=watch, args=each, daemon=True).start()
    farewell = b""
    try:
        yield
        farewell = _FINISHED
    except (RuntimeError, ConnectionError) as error:  # perhaps only torch's word for the loss
        leaving.set()
        time.sleep(GRACE_SECONDS / 4)
        if lost:
            raise ConnectionError(lost[0]) from error
        raise
    finally:
        leaving.set()
        for line in lines.values():
            with suppress(OSError), line:
                line.sendall(farewell)
                line.shutdown(socket.SHUT_RDWR)


def _connect(group: ProcessGroup) -> dict[int, socket.socket]:
    """By rank: for rank 0 a connection to every other, and for those one to rank 0."""
    store, *_ = next(dist.rendezvous("env://", timeout=timedelta(seconds=START_SECONDS)))
    host = os.environ["MASTER_ADDR"]
    lines: dict[int, socket.socket] = {}
    key = f"tomosr/lifeline/{os.environ.get('TORCHELASTIC_RESTART_COUNT', 0)}"
    if group.is_global_zero:
        with _listen(host, group.world_size) as server:
            server.settimeout(START_SECONDS)
            store.set(key, str(server.getsockname()[1]))
            while len(lines) < group.world_size - 1:
                line, _ = server.accept()
                line.settimeout(START_SECONDS)
                lines[int.from_bytes(line.recv(4))] = line
    else:
        lines[0] = socket.create_connection((host, int(store.get(key))))
        lines[0].sendall(group.rank.to_bytes(4))
    for line in lines.values():
        line.settimeout(None)
        line.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
        for name, value in _KEEP_ALIVE.items():
            if hasattr(socket, name):
                line.setsockopt(socket.IPPROTO_TCP, getattr(socket, name), value)
    return lines


def _listen(host: str, backlog: int) -> socket.socket:
    if host in ("127.0.0.1", "localhost"):
        return socket.create_server(("127.0.0.1", 0), backlog=backlog)
    both = socket.has_dualstack_ipv6()
    family = socket.AF_INET6 if both else socket.AF_INET
    return socket.create_server(("", 0), family=family, backlog=backlog, dualstack_ipv6=both)
