"""MTCP and STCP on literal octets."""

from io import BytesIO

from tcpcl_tw import Delivery, SessionState
from tcpcl_tw.errors import (
    BundleTooLarge,
    ConnectionBroken,
    NotSupported,
    ProtocolViolation,
    SessionTerminated,
)

from .cases import ScriptCase, bundleOf, inBothRoles, literal, streamTo

CBOR_HEADS = {
    1: "41",
    23: "57",
    24: "58 18",
    255: "58 ff",
    256: "59 0100",
    65535: "59 ffff",
    65536: "5a 00010000",
}


class Zeros(BytesIO):
    """A file of any size that takes no memory."""

    def __init__(self, size):
        self._size, self._position = size, 0

    def tell(self):
        return self._position

    def seek(self, offset, whence=0):
        self._position = offset + (self._size if whence else 0)
        return self._position

    def read(self, size):
        return bytes(size)


class FramingCase(ScriptCase):
    def connect(self, settings=None):
        if self.weDial:
            _, self.peer = self.dial(settings, self.dialect)
        else:
            self.listen(settings, self.dialect)
            self.peer = self.call()
        (self.session,) = self.agent.established


@inBothRoles(FramingCase, "mtcp")
class ByteStrings:
    def test_bundleGoesWithTheShortestHead(self):
        self.connect()
        for size, head in CBOR_HEADS.items():
            result = self.session.send(bundleOf(size))
            self.expect(head, bundleOf(size))
            self.assertEqual(self.outcome(result), Delivery(size, confirmed=False))

    def test_bundleOf4GiBHasAnEightOctetLength(self):
        self.connect()
        self.peer.transport.incoming.allowance = 9
        self.session.send(Zeros(2**32)).addErrback(lambda _: None)
        self.expect("5b 0000000100000000")

    def test_everyHeadIsReadEvenIfItIsLongerThanNeeded(self):
        self.connect()
        heads = [*CBOR_HEADS.items(), (2, "58 02"), (2, "5b 0000000000000002")]
        for size, head in heads:
            for octet in literal(head):
                self.say(bytes([octet]))
            self.say(bundleOf(size))
        self.assertEqual(self.agent.bundles, [bundleOf(size) for size, _ in heads])
        self.expect()

    def test_emptyStringIsNoBundleAndWeSendNone(self):
        self.connect()
        self.say("40 41 61")
        self.network.wait(1000)
        self.expect()
        self.assertEqual((self.agent.bundles, self.session.ending), ([b"a"], None))

    def test_indefiniteLengthEndsTheSession(self):
        self.connect()
        self.say("5f 41 61 ff")
        self.expectClose(ProtocolViolation)

    def test_bareBundleEndsTheSession(self):
        self.connect()
        self.say("9f 89 07")
        self.assertIn("0x9f", str(self.expectClose(ProtocolViolation)))

    def test_closeBetweenBundlesIsAGoodbye(self):
        self.connect()
        self.say("41 61")
        self.peer.close()
        self.failure(self.session.whenEnded(), SessionTerminated)
        self.assertEqual(
            (self.agent.bundles, self.session.state), ([b"a"], SessionState.TERMINATED)
        )

    def test_closeInsideABundleDeliversNothing(self):
        self.connect()
        self.say("43 61 62")
        self.peer.close()
        self.failure(self.session.whenEnded(), ConnectionBroken)
        self.assertEqual((self.agent.bundles, self.agent.prefixes), ([], [b"ab"]))


class STCPDialling(FramingCase):
    dialect, weDial = "stcp", True

    def test_bundleGoesBehindItsLength(self):
        self.connect()
        results = [self.session.send(b"a"), self.session.send(bytes(0x010203))]
        self.expect("00000001 61", "00010203", bytes(0x010203))
        self.assertEqual([self.outcome(result).confirmed for result in results], [False, False])

    def test_keepaliveIsALengthOfZeroAndNeedsNoAnswer(self):
        self.connect({"keepalive": 10})
        self.network.wait(101)
        self.expect("00000000" * 20)
        self.assertIsNone(self.session.ending)

    def test_bundleThatTheLengthCannotHoldFails(self):
        self.connect()
        self.assertEqual(
            self.failure(self.session.send(Zeros(2**32)), BundleTooLarge).limit, 2**32 - 1
        )
        self.expect()

    def test_goodbyeIsTheClose(self):
        self.connect()
        self.session.send(b"a")
        self.session.terminate()
        self.expectClose(SessionTerminated, "00000001 61")


class STCPListening(FramingCase):
    dialect, weDial = "stcp", False

    def test_bundlesAreReadAmongKeepalives(self):
        self.connect()
        sinks = streamTo(self.agent)
        self.peer.transport.outgoing.readSize = 3
        self.say("00000000", "00000102", bundleOf(258), "00000000 00000000", "00000001 61")
        self.assertEqual(
            [(sink.reception.length, sink.octets, sink.outcome) for sink in sinks],
            [(258, bundleOf(258), "finished"), (1, b"a", "finished")],
        )

    def test_listenerNeverSpeaks(self):
        self.connect()
        self.failure(self.session.send(b"a"), NotSupported)
        self.network.wait(1000)
        self.expect()

    def test_closeInsideALengthIsNoGoodbye(self):
        self.connect()
        self.say("0000")
        self.peer.close()
        self.failure(self.session.whenEnded(), ConnectionBroken)
