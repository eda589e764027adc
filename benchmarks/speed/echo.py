"""A bare Twisted echo, one message at a time."""

from typing import Any

from twisted.internet.protocol import ClientFactory, Factory, Protocol

from .meter import Meter, Run, announce


def receive(run: Run) -> None:
    from twisted.internet import reactor

    class Echo(Protocol):
        transport: Any

        def connectionMade(self) -> None:
            self.transport.setTcpNoDelay(True)
            self.meter = Meter(run)

        def dataReceived(self, data: bytes) -> None:
            if self.meter.count(len(data)):
                self.transport.write(data)
            else:
                reactor.stop()

    port = reactor.listenTCP(0, Factory.forProtocol(Echo), interface="127.0.0.1")
    announce(port.getHost().port)
    reactor.run()


def send(run: Run) -> None:
    from twisted.internet import reactor

    class Caller(Protocol):
        transport: Any

        def connectionMade(self) -> None:
            self.transport.setTcpNoDelay(True)
            self.transport.write(bytes(run.size))

        def dataReceived(self, data: bytes) -> None:
            self.transport.write(data)

        def connectionLost(self, reason: object = None) -> None:
            reactor.stop()

    reactor.connectTCP("127.0.0.1", run.port, ClientFactory.forProtocol(Caller))
    reactor.run()
