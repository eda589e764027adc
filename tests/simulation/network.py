"""TCP with a delay, a rate and buffers that fill, under Twisted's own logic for a transport."""

from collections import deque
from math import inf

from twisted.internet import main
from twisted.python.failure import Failure

from tests.support.network import Transport

_FIN, _RESET = "FIN", "RST"
_LONGEST_PIECE_SECONDS = 0.25


class Path:
    """The way to one listener. `onEnd` hears of each end of a connection that closes."""

    def __init__(self, world, name, delay, rate, buffer):
        self.world, self.name = world, name
        self.delay, self.rate, self.buffer = delay, rate, buffer
        self.listener = None
        self.down = False
        self.connections = []
        self.fuse, self.onFuse = inf, None
        """After so many more octets, that is called."""
        self.onEnd = self.onWrite = lambda *_: None

    def cut(self, silently):
        for connection in self.connections:
            connection.cut(silently)


class Connection:
    def __init__(self, path):
        self.path, self.ends = path, []
        self.broken = False
        self.troubled = False
        """A fault has struck it, or a machine at its end."""
        path.connections.append(self)

    def cut(self, silently):
        """What is under way is lost. If it is silent, each kernel gives up only much later."""
        if not self.broken:
            self.broken = self.troubled = True
            world = self.path.world
            for end in self.ends:
                seconds = world.between(5, 200) if silently else world.between(0.001, 0.5)
                world.after(seconds, end.arrive, _RESET)


class Socket(Transport):
    def __init__(self, reactor, connection, host, peer):
        super().__init__(reactor, host, peer)
        self.connection, self.process = connection, reactor.process
        self.written = bytearray()
        self.lastHandedAt = 0.0
        """When the daemon gave the transport what that is now writing."""
        self._path, self._world = connection.path, connection.path.world
        self._underWay, self._received = deque(), bytearray()
        self._unread, self._busyUntil = 0, 0.0
        self._reading = self._writing = self._awake = self._closed = False
        self._ending = None
        connection.ends.append(self)
        self.process.sockets.append(self)

    @property
    def other(self):
        first, second = self.connection.ends
        return second if self is first else first

    def startReading(self):
        self._reading = True
        self._wake()

    def stopReading(self):
        self._reading = False

    def startWriting(self):
        self._writing = True
        self._wake()

    def stopWriting(self):
        self._writing = False

    def write(self, data):
        self.lastHandedAt = self._world.now
        super().write(data)

    def writeSomeData(self, data):
        path = self._path
        if not self.dataBuffer:
            self.lastHandedAt = self._world.now
        if self._ending is _RESET or self._closed:
            return main.CONNECTION_LOST
        data = bytes(data[: path.buffer - self._unread])
        self.written += data
        self._unread += len(data)
        if self._world.tracing:
            self._world.tell(self.process.machine.name, f"    sends {len(data)}: {data[:24].hex()}")
        path.onWrite(self, len(data))
        start = 0
        while start < len(data):
            size = int(min(path.rate * _LONGEST_PIECE_SECONDS, max(path.fuse, 1)))
            piece, start = data[start : start + size], start + size
            path.fuse -= len(piece)
            seconds = self._send(piece, len(piece))
            if path.fuse <= 0:
                path.fuse = inf
                self._world.after(seconds, path.onFuse)
        return len(data)

    def abortConnection(self):
        super().abortConnection()
        self.startReading = self.startWriting = lambda: None

    def close(self, abort=False):
        """What the kernel does, also for a process that was killed."""
        if not self._closed:
            self._closed = True
            if reset := abort or self._received:
                self._dropUnsent()
            self._send(_RESET if reset else _FIN)
            self._path.onEnd(self)

    def arrive(self, piece):
        if isinstance(piece, str):
            self._ending = _RESET if self._ending is _RESET else piece
        elif self._closed:
            self._send(_RESET)
        else:
            self._received += piece
        self._wake()

    def _closeWriteConnection(self):
        self._send(_FIN)

    def _send(self, piece, size=0):
        now = self._world.now
        self._busyUntil = max(self._busyUntil, now) + size / self._path.rate
        seconds = self._busyUntil - now + self._path.delay
        self._underWay.append((piece, self._world.after(seconds, self._deliver)))
        return seconds

    def _dropUnsent(self):
        self._busyUntil = now = self._world.now
        while self._underWay and self._underWay[-1][1].time > now + self._path.delay:
            self._underWay.pop()[1].cancel()

    def _deliver(self):
        piece, _ = self._underWay.popleft()
        if not self.connection.broken:
            self.other.arrive(piece)

    def _canRead(self):
        return self._reading and (self._received or self._ending)

    def _canWrite(self):
        return self._writing and (self._unread < self._path.buffer or self._ending is _RESET)

    def _wake(self):
        if not (self._awake or self._closed) and (self._canRead() or self._canWrite()):
            self._awake = True
            self._world.after(0, self._step, process=self.process)

    def _step(self):
        if self._canRead():
            self._read()
        if self._canWrite() and (why := self.doWrite()):
            self.connectionLost(Failure(why))
        self._awake = False
        self._wake()

    def _read(self):
        if data := bytes(self._received[: self.bufferSize]):
            del self._received[: len(data)]
            if not self.connection.broken:
                self.other._unread -= len(data)
                self.other._wake()
            self.protocol.dataReceived(data)
        else:
            self._readEnd(self._ending is _RESET)
