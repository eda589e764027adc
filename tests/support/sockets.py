"""A scripted peer on a real, blocking socket, for talking to a process."""

import socket

from .processes import PATIENCE


class Line:
    def __init__(self, case, connection):
        case.addCleanup(connection.close)
        connection.settimeout(PATIENCE)
        self.socket = connection

    def say(self, *octets):
        self.socket.sendall(b"".join(octets))

    def read(self, length):
        """So many octets, or fewer if the other side closes first."""
        octets = bytearray()
        while len(octets) < length and (data := self.socket.recv(min(length - len(octets), 2**20))):
            octets += data
        return bytes(octets)

    def expect(self, *octets):
        expected = b"".join(octets)
        heard = self.read(len(expected))
        assert heard == expected, f"heard {heard[:200].hex()}, not {expected[:200].hex()}"

    def rest(self):
        return self.read(2**62)


def call(case, port):
    return Line(case, socket.create_connection(("127.0.0.1", port), PATIENCE))


class Listener:
    def __init__(self, case):
        self._case = case
        self.socket = socket.create_server(("127.0.0.1", 0))
        case.addCleanup(self.socket.close)
        self.socket.settimeout(PATIENCE)
        self.port = self.socket.getsockname()[1]
        self.address = f"127.0.0.1:{self.port}"

    def accept(self):
        return Line(self._case, self.socket.accept()[0])
