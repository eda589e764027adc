"""A v4 caller that costs next to nothing: it sends one bundle over and over, and counts the acks.

It ignores the Transfer MRU, as dtn7-rs's own sender does.
"""

import socket
import struct
from contextlib import suppress
from itertools import count
from threading import Thread
from time import sleep

from pyd3tn.bundle7 import CRCType, serialize_bundle7

from .meter import Meter, Run

_NODE_ID = b"ipn:1.0"
_SESS_INIT = struct.Struct(">BHQQH")
_SEGMENT = struct.Struct(">BBQ")
_ACK = struct.Struct(">BBQQ")
_XFER_SEGMENT, _XFER_ACK, _START, _END = 1, 2, 2, 1
_BATCH = 2**18


def sendZeros(run: Run) -> None:
    _feed(run, bytes(run.size))


def sendBundles(run: Run) -> None:
    """The size is that of the payload."""
    none = CRCType.NONE
    _feed(run, serialize_bundle7("ipn:1.1", "ipn:2.1", bytes(run.size), crc_type_canonical=none))


def _feed(run: Run, bundle: bytes) -> None:
    line = socket.create_connection(("127.0.0.1", run.port))
    answers = line.makefile("rb")
    line.sendall(b"dtn!\x04\x00")
    answers.read(6)
    line.sendall(_SESS_INIT.pack(7, 60, 2**20, 2**30, len(_NODE_ID)) + _NODE_ID + bytes(4))
    _, _, segmentMRU, _, idLength = _SESS_INIT.unpack(answers.read(_SESS_INIT.size))
    answers.read(int.from_bytes(answers.read(idLength + 4)[-4:]))
    Thread(target=_keepSending, args=(line, bundle, segmentMRU), daemon=True).start()
    meter, whole = Meter(run), 0
    while meter.count(whole * run.size):
        acks = list(_ACK.iter_unpack(answers.read(_ACK.size * max(16, _BATCH // len(bundle)))))
        if not acks or any(kind != _XFER_ACK for kind, _, _, _ in acks):
            raise ConnectionError("the receiver did not simply acknowledge")
        whole = sum(length == len(bundle) for _, _, _, length in acks)
    sleep(1)


def _keepSending(line: socket.socket, bundle: bytes, segmentMRU: int) -> None:
    segments = []
    for start in range(0, len(bundle), segmentMRU):
        data = bundle[start : start + segmentMRU]
        flags = (_START if start == 0 else 0) | (_END if start + len(data) == len(bundle) else 0)
        noItems = bytes(4 if start == 0 else 0)
        segments.append((flags, noItems + len(data).to_bytes(8) + data))
    each = max(1, _BATCH // len(bundle))
    with suppress(OSError):
        for first in count(step=each):
            pieces = []
            for transfer in range(first, first + each):
                for flags, rest in segments:
                    pieces += _SEGMENT.pack(_XFER_SEGMENT, flags, transfer), rest
            line.sendall(b"".join(pieces))
