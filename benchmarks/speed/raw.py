"""Blocking sockets, with or without Python's ssl: no framing and no acks."""

import os
import socket
import ssl
from contextlib import suppress

from .meter import Meter, Run, announce

_BLOCK = 2**20


def receive(run: Run) -> None:
    with socket.create_server(("127.0.0.1", 0)) as server:
        announce(server.getsockname()[1])
        connection, _ = server.accept()
    if folder := run.certificates:
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        context.load_cert_chain(f"{folder}/2.crt", f"{folder}/2.key")
        connection = context.wrap_socket(connection, server_side=True)
    meter, buffer = Meter(run), bytearray(_BLOCK)
    while (octets := connection.recv_into(buffer)) and meter.count(octets):
        pass


def send(run: Run) -> None:
    connection = socket.create_connection(("127.0.0.1", run.port))
    if run.certificates:
        context = ssl.create_default_context(cafile=f"{run.certificates}/ca.crt")
        context.check_hostname = False
        connection = context.wrap_socket(connection)
    block = os.urandom(_BLOCK)
    with suppress(OSError):
        while True:
            connection.sendall(block)
