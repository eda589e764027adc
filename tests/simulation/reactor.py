"""The reactor of one simulated process."""

from functools import partial

from twisted.internet import error
from twisted.internet.address import IPv4Address
from twisted.internet.interfaces import IReactorFDSet, IReactorThreads, IReactorTime
from twisted.python.threadpool import ThreadPool
from zope.interface import implementer

from tests.support.network import Connector, Port

from .network import Connection, Socket


@implementer(IReactorTime)
class _MonotonicClock:
    def __init__(self, process):
        self._process, self._world = process, process.world

    def seconds(self):
        return self._world.now

    def callLater(self, delay, action, *arguments, **named):
        assert delay >= 0, f"a timer was set {-delay} s in the past"
        action = partial(action, **named) if named else action
        return self._world.after(delay, action, *arguments, process=self._process)


@implementer(IReactorFDSet, IReactorThreads, IReactorTime)
class Reactor:
    """`paths` are the network's, by port."""

    def __init__(self, process, paths):
        self.process, self._paths = process, paths
        self.monotonic = _MonotonicClock(process)
        self.seconds, self.callLater = process.machine.wallClock, self.monotonic.callLater
        self.unixListeners, self._readers = {}, {}
        self._unread = set()
        """Descriptors that became readable without a reader. A real reactor still reports them."""
        process.onReadable = self._readSoon

    def callFromThread(self, action, *arguments, **named):
        self.callLater(0, action, *arguments, **named)

    def getThreadPool(self):
        return ThreadPool()

    def addReader(self, reader):
        self._readers[descriptor := reader.fileno()] = reader
        if descriptor in self._unread:
            self._unread.remove(descriptor)
            self._readSoon(descriptor)

    def removeReader(self, reader):
        self._readers.pop(reader.fileno(), None)

    def listenUNIX(self, address, factory, **_):
        self.unixListeners[name := address.rpartition("/")[2]] = factory
        return Port(address, lambda: self.unixListeners.pop(name))

    def listenTCP(self, port, factory, backlog=50, interface=""):
        path = self._paths[port]
        path.listener = self, factory
        return Port(IPv4Address("TCP", interface, port), lambda: setattr(path, "listener", None))

    def connectTCP(self, host, port, factory, timeout=None, bindAddress=None):
        connector, path = Connector(factory), self._paths[port]
        factory.startedConnecting(connector)
        self.callLater(2 * path.delay, self._connect, connector, path, host, port)
        return connector

    def _connect(self, connector, path, host, port):
        if path.down or not (path.listener and path.listener[0].process.alive):
            connector.fail(error.ConnectionRefusedError())
        elif connector.pending:
            connector.pending = False
            (listener, factory), connection = path.listener, Connection(path)
            near = IPv4Address("TCP", self.process.machine.address, 40000 + len(path.connections))
            far = IPv4Address("TCP", host, port)
            ours, theirs = (
                Socket(self, connection, near, far),
                Socket(listener, connection, far, near),
            )
            listener.callLater(0, lambda: theirs.attach(factory.buildProtocol(near)))
            ours.attach(connector.factory.buildProtocol(far))

    def _readSoon(self, descriptor):
        def read():
            if descriptor in self._readers:
                self._readers[descriptor].doRead()
            else:
                self._unread.add(descriptor)

        self.callLater(self.process.world.between(1e-5, 3e-3), read)
