"""A loopback relay that delays, stalls and cuts, at places in the stream that a plan decides."""

import fcntl
import socket
import struct
import termios
import time
from collections import Counter
from collections.abc import Callable, Iterable
from contextlib import suppress
from itertools import count
from threading import Lock, Thread
from typing import NamedTuple


class Fault(NamedTuple):
    after: int
    """The octets that pass before it."""
    kind: str
    """A "reset" or a "close" ends the connection. Any other kind only takes its time."""
    seconds: float = 0


Plan = Callable[[int, str], Iterable[Fault]]
"""The faults of the connection with this number, in the direction "forth" or "back"."""


class Relay:
    """Passes each connection to `port` on to the port that `target` holds at the time."""

    def __init__(self, plan: Plan, target: int | None = None) -> None:
        self.target = target
        self.faults: Counter[str] = Counter()
        self.carried = 0
        """In both directions together."""
        self._plan = plan
        self._counting = Lock()
        self._open: set[socket.socket] = set()
        self._server = socket.create_server(("127.0.0.1", 0))
        self.port: int = self._server.getsockname()[1]
        Thread(target=self._accept, daemon=True).start()

    def cut(self) -> None:
        _cut(list(self._open), reset=True)

    def close(self) -> None:
        with suppress(OSError):
            self._server.shutdown(socket.SHUT_RDWR)
        self._server.close()
        self.cut()

    def _accept(self) -> None:
        with suppress(OSError):
            for number in count():
                Thread(
                    target=self._serve, args=(self._server.accept()[0], number), daemon=True
                ).start()

    def _serve(self, near: socket.socket, number: int) -> None:
        with near, socket.socket() as far, suppress(OSError):
            if (target := self.target) is None:
                return
            far.connect(("127.0.0.1", target))
            self._open |= {near, far}
            if self.target is None:  # It was taken down meanwhile, and `cut` missed these.
                _cut((near, far), reset=True)
                return
            back = Thread(target=self._pump, args=(far, near, number, "back"), daemon=True)
            back.start()
            self._pump(near, far, number, "forth")
            back.join()
            self._open -= {near, far}

    def _pump(self, source: socket.socket, sink: socket.socket, number: int, way: str) -> None:
        reset = False
        with suppress(OSError):
            sink.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            for fault in self._plan(number, way):
                if not self._copy(source, sink, fault.after):
                    break
                with self._counting:
                    self.faults[fault.kind] += 1
                time.sleep(fault.seconds)
                if fault.kind in ("reset", "close"):
                    reset = fault.kind == "reset"
                    _flush(sink)
                    break
            else:
                self._copy(source, sink, 2**63)
        _cut((source, sink), reset)

    def _copy(self, source: socket.socket, sink: socket.socket, octets: int) -> bool:
        """False if the stream ends first."""
        while octets and (data := source.recv(min(octets, 2**18))):
            sink.sendall(data)
            octets -= len(data)
            with self._counting:
                self.carried += len(data)
        return not octets


def _flush(sink: socket.socket) -> None:
    """Give what counts as carried a moment to reach the other side's kernel."""
    deadline = time.monotonic() + 0.5
    while any(fcntl.ioctl(sink, termios.TIOCOUTQ, bytes(4))) and time.monotonic() < deadline:
        time.sleep(0.001)


def _cut(ends: Iterable[socket.socket], reset: bool) -> None:
    """Wake both pumps. Whatever is in flight may be lost."""
    for end in ends:
        with suppress(OSError):
            if reset:
                end.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
            end.shutdown(socket.SHUT_RD if reset else socket.SHUT_RDWR)
