"""Measures what the real dtnd loses under a burst. Run it as: python -m tests.interop.burst"""

import json
import os
import signal
import sys
import tempfile
import time
import unittest
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from ..support.processes import asFlags, certify
from .isolated import isolated, payloadOf
from .test_dtn7 import DTN7Case

_REPORT = "TCPCL_BURST_REPORT"
_COUNT, _SIZE, _SENDERS = 5000, 1000, 8
_STALL = 2
_QUIET = 22
"""dtnd tries again every 10 s."""


class Burst(DTN7Case):
    def measure(self, way, kind):
        tls = asFlags(certify(self.folder, "rover", "dtn://rover/"))
        rover = self.daemon("rover", *tls, listen="127.0.0.1:5556")
        if kind == "backlog":
            dtnd = self.dtnd("base", way)
        else:
            dtnd, ours = self.node("base", way)
        with ThreadPoolExecutor(_SENDERS) as senders:
            if kind == "stalled":
                ours.process.send_signal(signal.SIGSTOP)
            payloads = (b"%*d" % (_SIZE, n) for n in range(_COUNT))
            list(senders.map(dtnd.send, ["dtn://rover/incoming"] * _COUNT, payloads))
        if kind == "stalled":
            time.sleep(_STALL)
            ours.process.send_signal(signal.SIGCONT)
        elif kind == "backlog":
            self.ours("base", way)
        arrived, since = set(), time.monotonic()
        while len(arrived) < _COUNT and time.monotonic() - since < _QUIET:
            time.sleep(0.2)
            for path in rover.inbox():
                arrived.add(payloadOf(path.read_bytes()))
                path.unlink()
                since = time.monotonic()
        held = len(json.loads(dtnd.ask("/status/bundles")))
        with open(os.environ[_REPORT], "a") as report:
            print(f"{way}, {kind}: {len(arrived)} of {_COUNT} arrived, {held} held", file=report)


def _add(way, kind):
    setattr(Burst, f"test_{way}_{kind}", isolated(lambda self: self.measure(way, kind)))


for _way in ("ecla", "gateway"):
    for _kind in ("live", "backlog", "stalled"):
        _add(_way, _kind)

if __name__ == "__main__":
    with tempfile.NamedTemporaryFile() as file:
        os.environ[_REPORT] = file.name
        outcome = unittest.main(__spec__.name, exit=False).result
        print(Path(file.name).read_text(), end="")
    sys.exit(not outcome.wasSuccessful())
