"""A relay for one connection that holds everything back for 100 ms each way."""

import socket
import time
from contextlib import suppress
from queue import Queue
from threading import Thread

from .meter import Run, announce

_DELAY = 0.1
_READ = 2**18
_READS_IN_FLIGHT = 512


def receive(run: Run) -> None:
    with socket.create_server(("127.0.0.1", 0)) as server:
        announce(server.getsockname()[1])
        near, _ = server.accept()
    far = socket.create_connection(("127.0.0.1", run.port))
    for source, sink in ((near, far), (far, near)):
        sink.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        line: Queue[tuple[float, bytes]] = Queue(_READS_IN_FLIGHT)
        Thread(target=_fill, args=(source, line), daemon=True).start()
        Thread(target=_empty, args=(line, sink), daemon=True).start()
    time.sleep(run.warmUp + run.seconds + 10)


def _fill(source: socket.socket, line: Queue[tuple[float, bytes]]) -> None:
    with suppress(OSError):
        while data := source.recv(_READ):
            line.put((time.monotonic() + _DELAY, data))


def _empty(line: Queue[tuple[float, bytes]], sink: socket.socket) -> None:
    with suppress(OSError):
        while True:
            due, data = line.get()
            if (wait := due - time.monotonic()) > 0:
                time.sleep(wait)
            sink.sendall(data)
