"""A real daemon has the only copy of what a sender without acks has sent, when the session ends."""

import os
import socket
import struct

from tests.support.effort import longRun
from tests.support.octets import V3, uint
from tests.support.processes import ProcessCase
from tests.support.sockets import Listener, call

from .peers import greetV3


@longRun
class Breaking(ProcessCase):
    def resetWhileFull(self, daemon, line, frame):
        """The inbox holds the first of the bundles, and the daemon has the others in memory."""
        bundles = [os.urandom(900) for _ in range(5)]
        line.say(*map(frame, bundles))
        daemon.logs("holding the peer back")
        line.socket.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
        line.socket.close()
        return bundles

    def assertStoredInTurn(self, daemon, bundles):
        for bundle in bundles:
            self.assertEqual(daemon.received(1), [bundle])
            daemon.inbox()[0].unlink()

    def test_bundlesThatWaitForRoomOutliveAResetOfV3(self):
        daemon = self.daemon("node", "--spool-quota", "1000", "--end-timeout", "1")
        line = call(self, daemon.ports[0])
        # It reads nothing while it is full, so only a keepalive shows it the break.
        line.say(V3.header(flags=0, keepalive=1))
        bundles = self.resetWhileFull(daemon, line, V3.segment)
        daemon.until(lambda: not daemon.status()["sessions"])
        self.assertStoredInTurn(daemon, bundles)

    def test_andOfMTCP(self):
        daemon = self.daemon("node", "--spool-quota", "1000", listen="127.0.0.1:0,cla=mtcp")
        line = call(self, daemon.ports[0])
        bundles = self.resetWhileFull(daemon, line, lambda one: b"\x59" + uint(len(one), 2) + one)
        self.assertStoredInTurn(daemon, bundles)

    def test_removingAFileUnderWayLosesNothingThatComesIn(self):
        far = Listener(self)
        daemon = self.daemon("node", "--peer", f"far={far.address},dialect=v3,acks=off")
        line = greetV3(far.accept(), flags=0)
        path = daemon.post("far", "large", bytes(size := 64 * 2**20))
        line.read(1000)
        path.unlink()
        daemon.logs("its transfer is stopped")
        self.assertLess(len(line.rest()), size // 2)
        # On a long link, these were under way before the peer could know.
        line.say(V3.segment(b"one"), V3.segment(b"two"))
        line.socket.close()
        self.assertEqual(daemon.received(2), [b"one", b"two"])
