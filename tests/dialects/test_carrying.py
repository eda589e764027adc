"""Every dialect carries bundles: bytes and files, pipelined, with back-pressure."""

import tempfile
from io import BytesIO, StringIO
from math import inf

from twisted.internet.defer import CancelledError, Deferred

from tcpcl_tw import Delivery
from tcpcl_tw.errors import BundleUnreadable, InvalidBundle, NotSupported

from .cases import ALL, TWO_WAY, PairCase, bundleOf, inBothRoles, streamTo

LARGE = bundleOf(5 * 2**20 + 1)
MEDIUM = bundleOf(300_000)


class WatchedFile(BytesIO):
    furthest = 0

    def read(self, size=-1):
        octets = super().read(size)
        self.furthest = max(self.furthest, self.tell()) if octets else self.furthest
        return octets


@inBothRoles(PairCase, *ALL)
class Carrying:
    def test_bundlesOfEverySizeArriveInOrder(self):
        self.join()
        sizes = [1, 127, 128, 2**14 - 1, 2**14, 2**16, 2**20, 2**20 + 1, 2**21 + 1, 1]
        bundles = [bundleOf(size, seed=size) for size in sizes]
        results = [self.sender.send(bundle) for bundle in bundles]
        self.assertEqual([self.outcome(r) for r in results], [Delivery(s, True) for s in sizes])
        self.assertTrue(self.receiverAgent.bundles == bundles)

    def test_readsOfOneOctetChangeNothing(self):
        self.join()
        self.there.readSize = self.back.readSize = 1
        bundles = [b"a", bundleOf(2500), b"z"]
        results = [self.sender.send(bundle) for bundle in bundles]
        self.assertTrue(all(self.outcome(result).confirmed for result in results))
        self.assertEqual(self.receiverAgent.bundles, bundles)

    def test_bundlesDoNotWaitForEarlierAcks(self):
        self.join()
        self.back.allowance = 0
        bundles = [b"bundle %d" % n for n in range(200)]
        results = [self.sender.send(bundle) for bundle in bundles]
        self.assertPending(results[0])
        self.assertEqual(self.receiverAgent.bundles, bundles)
        self.back.allowance = inf
        self.assertTrue(all(self.outcome(result).confirmed for result in results))

    def test_fileGoesFromItsPositionToItsEnd(self):
        self.join()
        with tempfile.TemporaryFile() as file:
            file.write(LARGE)
            file.seek(1000)
            self.assertEqual(self.outcome(self.sender.send(file)).length, len(LARGE) - 1000)
            self.assertFalse(file.closed)
        self.assertTrue(self.receiverAgent.bundles == [LARGE[1000:]])

    def test_filesAndBuffersKeepTheirOrder(self):
        self.join()
        buffer = bytearray(b"third")
        for bundle in (b"first", BytesIO(MEDIUM), buffer, memoryview(b"fourth")):
            self.sender.send(bundle)
        buffer[:] = b"changed after the call"
        self.network.run()
        self.assertEqual(self.receiverAgent.bundles, [b"first", MEDIUM, b"third", b"fourth"])

    def test_shortReadsDoNotEndTheBundle(self):
        class Trickle(BytesIO):
            def read(self, size):
                return super().read(min(size, 777))

        self.join()
        self.assertTrue(self.outcome(self.sender.send(Trickle(MEDIUM))).confirmed)
        self.assertEqual(self.receiverAgent.bundles, [MEDIUM])

    def test_fileThatShrinksIsNeverDelivered(self):
        self.join()
        file = BytesIO(LARGE)
        self.there.allowance = 0
        result = self.sender.send(file)
        file.truncate(len(LARGE) - 1)
        self.there.allowance = inf
        self.failure(result, BundleUnreadable)
        self.network.wait(10)
        self.assertEqual(self.receiverAgent.bundles, [])
        self.outcome(self.receiver.whenEnded())

    def test_whatIsNoBundleFailsAndHarmsNothing(self):
        self.join()
        for wrong in (b"", BytesIO(), "text", StringIO("text"), None):
            self.failure(self.sender.send(wrong), InvalidBundle)
        self.assertTrue(self.outcome(self.sender.send(b"right")).confirmed)
        self.assertEqual(self.receiverAgent.bundles, [b"right"])

    def test_progressRisesToTheLength(self):
        self.join()
        self.there.readSize = 50_000
        seen = []
        self.outcome(self.sender.send(MEDIUM, progress=lambda *pair: seen.append(pair)))
        self.assertGreater(len(seen), 2)
        self.assertEqual(seen, sorted(set(seen)))
        self.assertEqual({length for _, length in seen}, {len(MEDIUM)})
        self.assertEqual(seen[-1], (len(MEDIUM), len(MEDIUM)))

    def test_sinkLearnsTheLengthAndGetsOctetsAsTheyCome(self):
        self.join({"length-messages": True})
        sinks = streamTo(self.receiverAgent)
        self.halfSent(MEDIUM)
        (sink,) = sinks
        self.assertEqual(sink.reception.length, len(MEDIUM))
        self.assertEqual(sink.reception.received, len(sink.octets))
        self.assertGreater(len(sink.octets), len(MEDIUM) // 3)
        self.there.allowance = inf
        self.network.run()
        self.assertEqual((sink.outcome, sink.octets), ("finished", MEDIUM))

    def test_lastAckWaitsForTheAgent(self):
        self.join()
        safe = {b"one": Deferred(), b"two": Deferred()}
        self.receiverAgent.onBundle = lambda session, bundle: safe[bundle]
        first, second = self.sender.send(b"one"), self.sender.send(b"two")
        self.network.run()
        safe[b"two"].callback(None)
        self.assertPending(first)
        self.assertPending(second)
        safe[b"one"].callback(None)
        self.assertEqual([self.outcome(first), self.outcome(second)], [Delivery(3, True)] * 2)

    def test_pausedSinkHoldsBackTheSendersFile(self):
        self.join()
        sinks = streamTo(self.receiverAgent, lambda sink: sink.reception.pauseProducing())
        file = WatchedFile(LARGE * 4)
        result = self.sender.send(file)
        self.network.wait(5)
        self.assertPending(result)
        self.assertEqual(sinks[0].octets, b"")
        self.assertLess(file.furthest, 2 * len(LARGE))
        sinks[0].reception.resumeProducing()
        self.assertTrue(self.outcome(result).confirmed)
        self.assertTrue(sinks[0].octets == LARGE * 4)

    def test_slowAgentStopsTheReading(self):
        self.join(receiver={"max-pending-receptions": 3})
        waits = []
        self.receiverAgent.onBundle = lambda *_: waits.append(Deferred()) or waits[-1]
        results = [self.sender.send(b"%d" % n) for n in range(10)]
        self.network.run()
        self.assertEqual(len(waits), 3)
        for wait in waits:
            wait.callback(None)
        self.assertTrue(all(self.outcome(result).confirmed for result in results))

    def test_whenReadyWaitsForTheQueueToShorten(self):
        self.join()
        self.there.allowance = 0
        for _ in range(10):
            self.sender.send(LARGE)
            self.network.run()
            if not self.sender.wantsMore:
                break
        self.assertPending(ready := self.sender.whenReady())
        self.there.allowance = inf
        self.assertIsNone(self.outcome(ready))
        self.assertTrue(self.sender.wantsMore)

    def test_cancellingWithdrawsOnlyWhatHasNotStarted(self):
        self.join()
        self.there.allowance = 0
        started, queued, _ = (self.sender.send(bundle) for bundle in (LARGE, b"no", b"yes"))
        for result in (started, queued):
            result.cancel()
            self.failure(result, CancelledError)
        self.there.allowance = inf
        self.network.run()
        self.assertTrue(self.receiverAgent.bundles == [LARGE, b"yes"])


@inBothRoles(PairCase, *TWO_WAY)
class BothWays:
    def test_largeBundlesCrossWithoutDeadlock(self):
        self.join()
        results = [self.sender.send(LARGE), self.receiver.send(LARGE[::-1])]
        self.assertEqual([self.outcome(r) for r in results], [Delivery(len(LARGE), True)] * 2)
        self.assertTrue(self.receiverAgent.bundles == [LARGE])
        self.assertTrue(self.senderAgent.bundles == [LARGE[::-1]])

    def test_acksGoOutBetweenSegments(self):
        self.join()
        self.there.allowance = 1000
        large = self.sender.send(LARGE)
        small = self.receiver.send(b"small")
        self.network.run()
        self.there.allowance = len(LARGE) // 2
        self.assertTrue(self.outcome(small).confirmed)
        self.assertPending(large)
        self.there.allowance = inf

    def test_agentMayAnswerFromItsCallback(self):
        self.join()
        self.receiverAgent.onBundle = lambda session, bundle: session.send(bundle.upper())
        self.assertTrue(self.outcome(self.sender.send(b"ping")).confirmed)
        self.assertEqual(self.senderAgent.bundles, [b"PING"])


@inBothRoles(PairCase, "v2")
class OneWay:
    def test_receivingSideCannotSend(self):
        self.join()
        self.assertIn("one-way", str(self.failure(self.receiver.send(b"back"), NotSupported)))
        ways = [
            (s.parameters.canSend, s.parameters.canReceive) for s in (self.sender, self.receiver)
        ]
        self.assertEqual(ways, [(True, False), (False, True)])


@inBothRoles(PairCase, "v3", "v2")
class WithoutAcks:
    def test_bundlesArriveButAreUnconfirmed(self):
        self.join(receiver={"acks": "off"})
        bundles = [b"a", LARGE, b"z"]
        results = [self.sender.send(BytesIO(bundle)) for bundle in bundles]
        self.assertEqual(
            [self.outcome(result) for result in results],
            [Delivery(len(bundle), confirmed=False) for bundle in bundles],
        )
        self.assertTrue(self.receiverAgent.bundles == bundles)

    def test_resultWaitsUntilTheKernelHasItAll(self):
        self.join(sender={"acks": "off"})
        result = self.halfSent(LARGE)
        self.there.allowance = inf
        self.assertEqual(self.outcome(result), Delivery(len(LARGE), confirmed=False))

    def test_bundleThatCrossesOurGoodbyeIsStillTaken(self):
        self.join({"acks": "off"})
        self.there.allowance = 0
        self.assertFalse(self.outcome(self.sender.send(b"counted as sent")).confirmed)
        self.receiver.terminate()
        self.network.run()
        self.there.allowance = inf
        self.outcome(self.receiver.whenEnded())
        self.assertEqual(self.receiverAgent.bundles, [b"counted as sent"])
