"""We take the place of either side of sessions between HDTN and ION, however the reads fall."""

from hashlib import sha256
from itertools import pairwise
from pathlib import Path
from random import Random

from tcpcl_tw import Delivery, SessionState

from ..support.octets import V4
from .cases import ScriptCase, inBothRoles, literal

FOLDER = Path(__file__).with_name("recordings")
LIKE_HDTN = {"refusal": False, "segment-mru": 1000, "transfer-mru": 10**7}


def cuttings(octets):
    """The octets whole, in even pieces, cut once at each place near an end, and cut at random."""
    size, random = len(octets), Random(0)
    places = [[]]
    places += [range(step, size, step) for step in (1, 2, 3, 7, 19, 1000) if size < 11_000 * step]
    places += [[at] for at in range(1, size) if at < 80 or at > size - 10]
    places += [sorted(random.sample(range(1, size), min(size - 1, 8 * n))) for n in range(1, 21)]
    for cuts in places:
        yield [octets[start:end] for start, end in pairwise([0, *cuts, size])]


def hashesOf(bundles):
    return tuple(sha256(bundle).hexdigest() for bundle in bundles)


class Replaying:
    """`opening` is the length of the listener's opening, and two keepalives may follow that."""

    def recorded(self, side):
        return (FOLDER / f"{self.name}.{side}.bin").read_bytes()

    def play(self, pieces):
        self.peer.lingers = True
        for piece in pieces:
            self.peer.say(piece)
        self.peer.close()

    def test_callersOctetsGiveTheBundlesAndTheRecordedAcks(self):
        passive = self.recorded("passive")
        keepalive = V4.KEEPALIVE if self.dialect == "v4" else b"\x40"
        # No time passes here, so we send no keepalive. HDTN's v3 did not answer the SHUTDOWN.
        answers = passive[: self.opening] + passive[self.opening :].strip(keepalive)
        answers += b"" if self.dialect == "v4" else b"\x50"
        self.connect({"node-id": "ipn:2.0", "keepalive": self.keepalive, **LIKE_HDTN})
        for pieces in cuttings(self.recorded("active")):
            self.play(pieces)
            self.assertEqual(hashesOf(self.agent.bundles), self.hashes)
            self.expect(answers)
            self.assertIs(self.session.state, SessionState.TERMINATED)
            self.agent.bundles.clear()
            self.connectAgain()

    def recordedBundles(self):
        self.connect({"node-id": "ipn:3.0", "keepalive": 0})
        self.play([self.recorded("active")])
        self.assertEqual(hashesOf(self.agent.bundles), self.hashes)
        return self.agent.bundles

    def test_listenersOctetsConfirmOurBundles(self):
        bundles, passive = self.recordedBundles(), self.recorded("passive")
        for pieces in cuttings(passive[self.opening :]):
            self.connectAgain()
            self.say(passive[: self.opening])
            results = [self.session.send(bundle) for bundle in bundles]
            # The recorded acks fit the caller's segments, so all must be out before they come.
            self.network.wait(60)
            self.assertPending(results[0])
            self.play(pieces)
            self.assertEqual(
                [self.outcome(result) for result in results],
                [Delivery(len(bundle), confirmed=True) for bundle in bundles],
            )


@inBothRoles(ScriptCase, "v4")
class HDTNToHDTN4(Replaying):
    name, opening, keepalive = "hdtn-to-hdtn-v4", 38, 15
    hashes = (
        "6c6e865ace018347b3f51659ba32b2f2d874c173f6cba570ecc171c522d517e0",
        "fbd47ce533dd002387abc77eb7e0ca94678086c38e37b20138b5f6f8bbef332a",
        "fa8942322a06c93ea7ed8da8c3b551a3902be92c79bca31a75fb2d3bc519e5da",
        "ca57f1e09f5d9ba318fe9a70d10a07321fc576d526376682f3ac912d21c9971d",
    )

    def test_ourSegmentsAreHDTNsButForTheCriticalFlag(self):
        bundles, active = self.recordedBundles(), self.recorded("active")
        self.connectAgain()
        self.say(self.recorded("passive")[: self.opening])
        self.peer.heard()
        for bundle in bundles:
            self.session.send(bundle).addErrback(lambda _: None)
        segments = active[self.opening + 2 : -len(V4.term() + V4.KEEPALIVE)]
        self.expect(segments.replace(literal("0d 01 0001 0008"), literal("0d 00 0001 0008")))


@inBothRoles(ScriptCase, "v3")
class HDTNToHDTN3(Replaying):
    name, opening, keepalive = "hdtn-to-hdtn-v3", 16, 1
    hashes = (
        "42d362392a00ffac5763fe93037b3c35bf1cd5e783994cfe16a84464b9edd5bc",
        "2a30da6dc870911e7847ed5adaee6d02c79c8fe83231b44ff76aa08a8fe185dc",
        "5044188f4cb449294b7b4d95d2a5b4b20e24d99af82c7366046a7d60af9d371f",
        "4871d451450ae89179027cb6786ba23ca17aba4f50efa6ee5f7dcccac621d809",
    )


@inBothRoles(ScriptCase, "v3")
class IONToHDTN3(Replaying):
    name, opening, keepalive = "ion-to-hdtn-v3", 16, 15
    hashes = (
        "ff624b19864aa76a77862484916e61be64da21138f8e368c3704340c05516b2f",
        "7f69d125e1e452f94b43649e2ef021283a7ac0ed769416fee345554807370208",
    )
