"""A loopback relay that delays, stalls and cuts, at places in the stream that a seed decides."""

import socket
import struct
import time
from collections import Counter
from contextlib import suppress
from itertools import count
from random import Random
from threading import Lock, Thread

_MEAN_GAP = 100_000
"""Octets between two faults."""
_FAULTS = {"delay": 97, "stall": 1, "reset": 1, "close": 1}
_LONGEST_DELAY = 0.02
_LONGEST_STALL = 3
"""Some stalls outlast two keepalive intervals, and some do not."""


class Relay:
    """Passes each connection to `port` on to the port that `target` holds at the time."""

    def __init__(self, seed: int, target: int) -> None:
        self.target = target
        self.faults: Counter[str] = Counter()
        self._seed = seed
        self._counting = Lock()
        self._server = socket.create_server(("127.0.0.1", 0))
        self.port: int = self._server.getsockname()[1]
        Thread(target=self._accept, daemon=True).start()

    def close(self) -> None:
        with suppress(OSError):
            self._server.shutdown(socket.SHUT_RDWR)
        self._server.close()

    def _accept(self) -> None:
        with suppress(OSError):
            for number in count():
                Thread(
                    target=self._serve, args=(self._server.accept()[0], number), daemon=True
                ).start()

    def _serve(self, near: socket.socket, number: int) -> None:
        with near, suppress(OSError), socket.create_connection(("127.0.0.1", self.target)) as far:
            back = Thread(target=self._pump, args=(far, near, f"{number} back"), daemon=True)
            back.start()
            self._pump(near, far, f"{number} forth")
            back.join()

    def _pump(self, source: socket.socket, sink: socket.socket, name: str) -> None:
        dice = Random(f"{self._seed} {name}")
        with suppress(OSError):
            sink.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            while _copy(source, sink, 1 + int(dice.expovariate(1 / _MEAN_GAP))):
                (fault,) = dice.choices(list(_FAULTS), list(_FAULTS.values()))
                with self._counting:
                    self.faults[fault] += 1
                if fault == "delay":
                    time.sleep(dice.uniform(0, _LONGEST_DELAY))
                elif fault == "stall":
                    time.sleep(dice.uniform(0, _LONGEST_STALL))
                else:
                    _cut((source, sink), reset=fault == "reset")
                    return
        _cut((source, sink), reset=False)


def _copy(source: socket.socket, sink: socket.socket, octets: int) -> bool:
    """False if the stream ends first."""
    while octets and (data := source.recv(min(octets, 2**16))):
        sink.sendall(data)
        octets -= len(data)
    return not octets


def _cut(ends: tuple[socket.socket, ...], reset: bool) -> None:
    """Wake both pumps. Whatever is in flight may be lost."""
    for end in ends:
        with suppress(OSError):
            if reset:
                end.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
            end.shutdown(socket.SHUT_RD if reset else socket.SHUT_RDWR)
