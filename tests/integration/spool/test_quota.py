"""The spool's quota: refusing or pushing back, and recovering."""

import os
from types import SimpleNamespace

from tcpcl_tw.agents.spool import receiving
from tcpcl_tw.errors import ConnectionBroken
from tcpcl_tw.values import SessionState
from tests.support.octets import END, START, V3, V4
from tests.support.simulated import ADDRESS

from .peers import begin, deliver, greet, greetV3
from .rig import SpoolCase, contents, names

NO_RESOURCES = 2


class QuotaCase(SpoolCase):
    def empty(self, folder):
        taken = contents(folder)
        for path in folder.iterdir():
            path.unlink()
        self.network.wait(2)
        return taken


class Refusing(QuotaCase):
    def daemon(self, *flags, **how):
        super().daemon("--when-full", "refuse", *flags, **how)

    def test_bundleOverTheQuotaIsRefusedUntilThereIsRoom(self):
        self.daemon("--spool-quota", "10")
        line = greet(self.caller())
        deliver(line, 0, b"123456")
        line.say(V4.segment(1, b"12345"))
        line.expect(V4.refuse(1, NO_RESOURCES))
        self.assertEqual(len(self.lines("5 octets would put inbox over spool-quota (10)")), 1)
        deliver(line, 2, b"1234")
        self.assertEqual(self.empty(self.inbox), [b"123456", b"1234"])
        deliver(line, 3, b"1234567890")

    def test_filesFromBeforeTheStartCount(self):
        self.inbox.mkdir(parents=True)
        (self.inbox / "old.bundle").write_bytes(bytes(8))
        self.daemon("--spool-quota", "10")
        line = greet(self.caller())
        line.say(V4.segment(0, b"123"))
        line.expect(V4.refuse(0, NO_RESOURCES))

    def test_runningTransferHoldsItsRoomUntilItBreaks(self):
        self.daemon("--spool-quota", "10")
        first, second = greet(self.caller()), greet(self.caller())
        begin(first, 0, b"1", 8)
        second.say(V4.segment(0, b"123"))
        second.expect(V4.refuse(0, NO_RESOURCES))
        first.close()
        deliver(second, 1, bytes(10))

    def test_bundleOfUnannouncedLengthIsStoppedOnTheWay(self):
        self.daemon("--spool-quota", "2MiB")
        line = greet(self.caller())
        line.say(V4.segment(0, bytes(2**23), START))
        line.expect(V4.refuse(0, NO_RESOURCES))
        self.assertEqual((names(self.partial), names(self.inbox)), ([], []))
        deliver(line, 1, bytes(2**21))

    def test_eachDestinationHasItsOwn(self):
        self.daemon(
            *("--spool-quota", "10", "--peer", "far,expect=ipn:9.0"),
            *("--listen", "127.0.0.1:4557"),
            listen=f"{ADDRESS},forward=far",
        )
        forwarded = greet(self.caller())
        self.network.listeners[4556] = self.network.listeners[4557]
        deliver(greet(self.caller()), 0, bytes(10))
        self.post({"local": bytes(4)})
        self.network.wait(1)
        deliver(forwarded, 0, bytes(6))
        forwarded.say(V4.segment(1, b"1"))
        forwarded.expect(V4.refuse(1, NO_RESOURCES))
        self.assertEqual(len(self.lines("put outbox/far over spool-quota")), 1)


class Waiting(QuotaCase):
    def full(self, *flags, quota=10):
        self.daemon("--spool-quota", str(quota), *flags)
        deliver(greet(self.caller()), 0, bytes(quota))

    def endSessions(self):
        for session in list(self.agent.sessions):
            session.abort()
        self.until(lambda: not self.agent.sessions)

    def test_acksWaitForRoom(self):
        self.full("--when-full", "wait")
        line = greet(self.caller())
        line.say(*(V4.segment(n, b"bundle %d" % n) for n in range(3)))
        self.network.wait(5)
        self.assertIn("holding the peer back until there is room", self.log[-1])
        for n in range(3):
            self.assertEqual(line.rest(), b"")
            self.empty(self.inbox)
            line.expect(V4.ack(n, 8))
            self.assertEqual(contents(self.inbox), [b"bundle %d" % n])

    def test_soTheyDoByDefaultForAPeerThatMightDropARefusedBundle(self):
        self.full()
        line = greet(self.caller())
        line.say(V4.segment(0, b"one"))
        self.network.wait(5)
        self.assertEqual(line.rest(), b"")
        self.empty(self.inbox)
        line.expect(V4.ack(0, 3))

    def test_largeBundleIsHeldBackThroughTCP(self):
        self.full("--when-full", "wait", quota=12 * 2**20)
        line, bundle = greet(self.caller()), os.urandom(12 * 2**20)
        line.say(V4.segment(0, bundle))
        self.network.wait(2)
        self.assertLess(len(line.script.transport.outgoing.history), 7 * 2**20)
        self.empty(self.inbox)
        line.expect(V4.ack(0, len(bundle)))
        self.assertTrue(contents(self.inbox) == [bundle])

    def test_bundleThatCanNeverFitIsRefused(self):
        self.full("--when-full", "wait")
        line = greet(self.caller())
        line.say(V4.segment(0, bytes(6), START), V4.segment(0, bytes(5), END))
        line.expect(V4.ack(0, 6, START), V4.refuse(0, NO_RESOURCES))

    def test_soIsOneThatWaitsWhenTheQuotaIsLoweredBelowIt(self):
        self.full("--when-full", "wait")
        line = greet(self.caller())
        line.say(V4.segment(0, bytes(8)), V4.segment(1, b"one"))
        self.network.wait(2)
        self.agent._receiving.store.configure(quota=5, partialMaxAge=0)
        self.empty(self.inbox)
        line.expect(V4.refuse(0, NO_RESOURCES), V4.ack(1, 3))

    def test_sessionOfAnotherLayerIsNotTakenForOursByAName(self):
        class Foreign:
            paused, ending = False, None

        self.full()
        ours, session = next(iter(self.agent.sessions)), Foreign()
        for name in ("label", "peer", "parameters", "active"):
            setattr(session, name, getattr(ours, name))
        self.agent.sessionStateChanged(session, SessionState.ESTABLISHED)
        reception = SimpleNamespace(length=3)
        sink = self.agent.receptionStarted(session, reception)
        sink.write(b"one")
        self.network.wait(2)
        self.assertIn("holding the peer back until there is room", self.log[-1])
        safe = sink.finish()
        self.empty(self.inbox)
        self.assertEqual((self.successResultOf(safe), contents(self.inbox)), (None, [b"one"]))
        session.ending = ConnectionBroken("it is over")
        self.agent.sessionStateChanged(session, SessionState.FAILED)

    def test_sessionWithoutRefusalsAlwaysWaits(self):
        self.full()
        line = greetV3(self.caller(), V3.ACKS)
        line.say(V3.segment(b"one"))
        self.network.wait(2)
        self.assertEqual(line.rest(), b"")
        self.empty(self.inbox)
        line.expect(V3.ack(3))

    def test_senderThatRedialsLeavesNoCopiesBehind(self):
        self.full("--when-full", "wait")
        for _ in range(3):
            line = greet(self.caller())
            line.say(V4.segment(0, b"one"))
            line.script.transport.cut()
        self.empty(self.inbox)
        self.assertEqual(names(self.inbox), [])

    def test_onlyCopyOutlivesItsSession(self):
        self.full()
        greetV3(self.caller(), flags=0).say(V3.segment(b"one"))
        self.endSessions()
        self.network.wait(5)
        self.empty(self.inbox)
        self.assertEqual(contents(self.inbox), [b"one"])

    def test_onlyCopiesFillOnlySoMuchMemory(self):
        self.patch(receiving, "_MOST_STRANDED", 250_000)
        self.full(quota=10**6)
        for n in range(3):
            greetV3(self.caller(), flags=0).say(V3.segment(bytes([n]) * 100_000))
        self.endSessions()
        self.assertEqual(len(self.lines("refused a bundle: No Resources")), 1)
        self.empty(self.inbox)
        self.assertEqual([bundle[0] for bundle in contents(self.inbox)], [0, 1])

    def test_onlyCopyThatStillHasNoRoomIsReportedOnStopping(self):
        self.full()
        greetV3(self.caller(), flags=0).say(V3.segment(b"one"))
        self.stop()
        self.assertEqual(len(self.lines("refused a bundle: No Resources")), 1)
