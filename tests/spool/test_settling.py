"""A real daemon, in real time, leaves a file alone until it has lain still."""

import os
import time

from ..support.processes import ProcessCase
from ..support.sockets import Listener
from .peers import accept, greet


class Settling(ProcessCase):
    def setUp(self):
        super().setUp()
        far = Listener(self)
        self.node = self.daemon("node", "--peer", f"far={far.address},settle=1")
        self.line = greet(far.accept())

    def test_oldTimeOfModificationDoesNotHurryAFile(self):
        # So it is with cp -p, rsync and tar.
        path = self.node.outbox("far") / "a"
        with path.open("wb", buffering=0) as file:
            file.write(b"one")
            os.utime(path, (1, 1))
            changed = path.stat().st_ctime
        self.assertEqual(accept(self.line), [b"one"])
        self.assertGreaterEqual(time.time() - changed, 1)

    def test_filesThatTrickleInKeepTheirOrder(self):
        bundles = [b"%02d" % n for n in range(40)]
        for bundle in bundles:
            self.node.post("far", bundle.decode(), bundle)
            time.sleep(0.02)
        self.assertEqual(accept(self.line, len(bundles)), bundles)
