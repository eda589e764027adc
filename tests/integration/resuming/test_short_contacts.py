"""A file of 2 GB, whose sender is started anew for each contact and so has no digest of it."""

import os
import time
from pathlib import Path

from benchmarks.relay import Fault
from tests.support.effort import longRun

from .case import PairCase

SIZE, CONTACT = 2 * 10**9, 200_000


@longRun
class ShortContacts(PairCase):
    def setUp(self):
        super().setUp()
        self.far = self.listener()
        (outbox := self.folder / "near/outbox/far").mkdir(parents=True)
        with (outbox / "huge").open("wb") as file:
            file.truncate(SIZE)

    def contact(self):
        """The seconds from the call to its last octet, and all that the sender has read by then."""
        times = []

        def once(_):
            relay.target = None
            times.append(time.monotonic())
            yield Fault(CONTACT, "delay")
            times.append(time.monotonic())
            yield Fault(0, "reset")

        relay, breaks = self.relay(self.far, once), self.far.log.count("which are kept")
        near = self.caller(relay)
        near.until(lambda: relay.faults["reset"])
        read = int(Path(f"/proc/{near.process.pid}/io").read_text().split()[1])
        near.kill()
        self.far.until(lambda: self.far.log.count("which are kept") > breaks)
        return times[1] - times[0], read

    def test_eachCarriesNewDataAtOnce(self):
        self.contact()
        seconds, reads = zip(*(self.contact() for _ in range(4)), strict=True)
        # A busy machine may stretch some of the times, but not what is read meanwhile.
        self.assertLess(min(seconds), 1)
        self.assertLess(max(reads), SIZE // 2)
        (part,) = self.far.status()["partial"]
        self.assertGreater(part["done"], 4 * CONTACT)

    def test_smallFilesDoNotWaitForItsDigest(self):
        self.contact()
        self.far.stop()
        (part,) = (self.far.spool / "partial").iterdir()
        os.truncate(part, SIZE - CONTACT)  # As many more contacts would leave it.
        small = [b"small %d" % n for n in range(5)]
        for n, bundle in enumerate(small):
            (self.folder / f"near/outbox/far/small{n}").write_bytes(bundle)

        relay = self.relay(far := self.listener())
        self.caller(relay).emptied("far")
        *first, last = far.inbox()
        self.assertEqual(last.stat().st_size, SIZE)
        self.assertEqual([path.read_bytes() for path in first], small)
        self.assertLess(relay.carried, 2 * CONTACT)
