"""pyd3tn's blocking v3 connection at both ends. It has no acks."""

import os
import socket
from contextlib import suppress

from pyd3tn.tcpcl import TCPCLConnection, serialize_tcpcl_contact_header

from .meter import Meter, Run, announce


def receive(run: Run) -> None:
    connection = TCPCLConnection("ipn:2.0", None, None)
    with socket.create_server(("127.0.0.1", 0)) as server:
        announce(server.getsockname()[1])
        connection.sock, _ = server.accept()
    connection.sock.recv(1024)
    connection.sock.sendall(serialize_tcpcl_contact_header("ipn:2.0"))
    meter = Meter(run)
    while meter.count(len(connection.recv_bundle())):
        pass


def send(run: Run) -> None:
    bundle = os.urandom(run.size)
    with suppress(OSError), TCPCLConnection("ipn:1.0", "127.0.0.1", run.port) as connection:
        while True:
            connection.send_bundle(bundle)
