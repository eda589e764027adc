"""A reactor whose time and TCP are simulated, under Twisted's own buffering and closing logic.

Nothing moves until `run` or `wait` is called.
"""

import errno
from ipaddress import ip_address
from itertools import count
from math import inf

from twisted.internet import error, main
from twisted.internet._newtls import ConnectionMixin
from twisted.internet.abstract import FileDescriptor
from twisted.internet.address import IPv4Address
from twisted.internet.defer import succeed
from twisted.internet.interfaces import IHalfCloseableProtocol, IReactorPluggableNameResolver
from twisted.internet.task import Clock
from twisted.python.failure import Failure
from zope.interface import implementer

KERNEL_BUFFER = 2**18


class Pipe:
    """One direction. A test may set `readSize`, or `allowance` to stall or meter it."""

    def __init__(self):
        self.octets = bytearray()
        self.history = bytearray()
        self.readSize = self.allowance = inf
        self.ended = self.reset = False


class Transport(FileDescriptor):
    """What every simulated socket does, however its octets travel."""

    def __init__(self, reactor, host, peer):
        super().__init__(reactor)
        self._host, self._peer = host, peer
        self.protocol = None

    def attach(self, protocol):
        self.protocol, self.connected = protocol, 1
        self.startReading()
        protocol.makeConnection(self)

    def getHost(self):
        return self._host

    def getPeer(self):
        return self._peer

    def abortConnection(self):
        self.stopReading()
        self.stopWriting()
        self.reactor.callLater(0, self.connectionLost, Failure(error.ConnectionAborted()))

    def connectionLost(self, reason):
        if self.connected:
            super().connectionLost(reason)
            self.close(abort=bool(reason.check(error.ConnectionAborted)))
            self.protocol.connectionLost(reason)

    def close(self, abort):
        """What the kernel does."""
        raise NotImplementedError

    def _readEnd(self, reset):
        if reset:
            self.connectionLost(Failure(error.ConnectionLost()))
        elif IHalfCloseableProtocol.providedBy(self.protocol):
            self.stopReading()
            self.protocol.readConnectionLost()
        else:
            self.connectionLost(Failure(error.ConnectionDone()))


class Socket(ConnectionMixin, Transport):
    _tlsClientDefault = True

    def __init__(self, network, host, peer, incoming, outgoing):
        super().__init__(network, host, peer)
        self.incoming, self.outgoing = incoming, outgoing
        network.sockets.append(self)

    def cut(self):
        """Break the link, losing what is in flight."""
        for pipe in (self.incoming, self.outgoing):
            pipe.octets.clear()
            pipe.reset = True

    def writeSomeData(self, data):
        pipe = self.outgoing
        if pipe.reset:
            return main.CONNECTION_LOST
        taken = bytes(data[: max(KERNEL_BUFFER - len(pipe.octets), 0)])
        pipe.octets += taken
        pipe.history += taken
        return len(taken)

    def _closeWriteConnection(self):
        self.outgoing.ended = True

    def close(self, abort):
        self.reactor.sockets.remove(self)
        self.outgoing.ended = self.incoming.reset = True
        if abort or self.incoming.octets:
            self.outgoing.reset = True

    def step(self):
        """Read once and write once. True if anything happened."""
        read = self in self.reactor.readers and self._read()
        if self not in self.reactor.writers:
            return read
        if len(self.outgoing.octets) >= KERNEL_BUFFER and not self.outgoing.reset:
            return read
        if why := self.doWrite():
            self.connectionLost(Failure(why))
        return True

    def _read(self):
        pipe = self.incoming
        if size := min(len(pipe.octets), pipe.readSize, pipe.allowance, self.bufferSize):
            data = bytes(pipe.octets[:size])
            del pipe.octets[:size]
            pipe.allowance -= size
            self.protocol.dataReceived(data)
        elif pipe.octets or not (pipe.ended or pipe.reset):
            return False
        else:
            self._readEnd(pipe.reset)
        return True


class Port:
    def __init__(self, address, close):
        self._address, self._close = address, close

    def getHost(self):
        return self._address

    def stopListening(self):
        self._close()
        return succeed(None)


class Connector:
    def __init__(self, factory):
        self.factory, self.pending = factory, True

    def fail(self, why):
        if self.pending:
            self.pending = False
            self.factory.clientConnectionFailed(self, Failure(why))

    def getDestination(self):
        return None

    def stopConnecting(self):
        self.fail(error.UserError())


@implementer(IReactorPluggableNameResolver)
class Network(Clock):
    """`dials` has the time, host and port of every attempt. A port in `blackHoles` never answers.

    `names` is the DNS, and `callerHost` the address that the next connection comes from.
    """

    def __init__(self):
        super().__init__()
        self.readers, self.writers, self.sockets = set(), set(), []
        self.listeners, self.blackHoles, self.dials = {}, set(), []
        self.names, self.callerHost = {"localhost": "127.0.0.1"}, "127.0.0.1"
        self.nameResolver = self
        self._ports = count(40000)

    def run(self):
        """Go on until nothing more can happen at this instant."""
        for _ in range(10**7):
            self.advance(0)
            moved = [socket.step() for socket in list(self.sockets)]
            if not any(moved) and self._nextCall() > self.seconds():
                return
        raise AssertionError("something spins")

    def wait(self, seconds):
        """Let time pass, stopping at every timer on the way."""
        end = self.seconds() + seconds
        self.run()
        while self.seconds() < end:
            self.rightNow = min(self._nextCall(), end)
            self.run()

    def _nextCall(self):
        return min((call.getTime() for call in self.getDelayedCalls()), default=inf)

    def listenTCP(self, port, factory, backlog=50, interface=""):
        if port in self.listeners:
            cause = OSError(errno.EADDRINUSE, "Address already in use")
            raise error.CannotListenError(interface, port, cause)
        port = port or next(self._ports)
        self.listeners[port] = factory
        return Port(IPv4Address("TCP", "127.0.0.1", port), lambda: self.listeners.pop(port, None))

    def connectTCP(self, host, port, factory, timeout=30, bindAddress=None):
        self.dials.append((self.seconds(), host, port))
        connector = Connector(factory)
        factory.startedConnecting(connector)
        if port not in self.blackHoles:
            near = IPv4Address("TCP", self.callerHost, next(self._ports))
            self.callLater(0, self._connect, connector, near, IPv4Address("TCP", host, port))
        return connector

    def _connect(self, connector, near, far):
        if far.port not in self.listeners:
            connector.fail(error.ConnectionRefusedError())
        elif connector.pending:
            connector.pending = False
            there, back = Pipe(), Pipe()
            listener = self.listeners[far.port]
            Socket(self, near, far, back, there).attach(connector.factory.buildProtocol(far))
            Socket(self, far, near, there, back).attach(listener.buildProtocol(near))

    def resolveHostName(self, receiver, name, portNumber=0, *_, **__):
        receiver.resolutionBegan(None)
        if name in self.names:
            receiver.addressResolved(
                IPv4Address("TCP", str(ip_address(self.names[name])), portNumber)
            )
        receiver.resolutionComplete()

    def addReader(self, socket):
        self.readers.add(socket)

    def removeReader(self, socket):
        self.readers.discard(socket)

    def addWriter(self, socket):
        self.writers.add(socket)

    def removeWriter(self, socket):
        self.writers.discard(socket)
