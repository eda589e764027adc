"""When the bundles that hardy keeps for us are tried again."""

from twisted.internet.task import Clock
from twisted.trial.unittest import SynchronousTestCase

from tcpcl_tw.agents.hardy.retries import Retries
from tcpcl_tw.settings.table import Settings

NODE = "ipn:2.0"


class BackingOff(SynchronousTestCase):
    def setUp(self):
        self.clock, self.recalls = Clock(), []
        self.retries = Retries(
            self.clock, Settings(), lambda: self.recalls.append(self.clock.seconds())
        )

    def failEverySecond(self, seconds):
        for _ in range(seconds):
            self.retries.recallLater(NODE)
            self.clock.advance(1)

    def test_theWaitDoublesUntilABundleGetsThrough(self):
        self.failEverySecond(190)
        self.assertEqual(self.recalls, [1, 3, 7, 15, 31, 63, 123, 183])
        self.retries.delivered(NODE, b"good")
        self.failEverySecond(4)
        self.assertEqual(self.recalls[8:], [191, 192, 194])

    def test_whatARestartedHardyFindsLateIsRecalledToo(self):
        self.retries.followRecovery()
        self.clock.pump([1] * 10_000)
        self.assertEqual(self.recalls, [2**n - 1 for n in range(1, 14)])
        self.assertEqual(self.clock.getDelayedCalls(), [])

    def test_aRefusedBundleWaitsAlone(self):
        for wait in (1, 2, 4):
            self.retries.failed(NODE, b"bad", interrupted=False)
            self.clock.advance(wait - 0.5)
            self.assertFalse(self.retries.mayTry(NODE, b"bad"))
            self.assertTrue(self.retries.mayTry(NODE, b"good"))
            self.assertTrue(self.retries.mayTry("ipn:3.0", b"bad"))
            self.clock.advance(0.5)
            self.assertTrue(self.retries.mayTry(NODE, b"bad"))

    def test_aBundleThatKeepsEndingSessionsLetsTheOthersPast(self):
        self.retries.failed(NODE, b"bad", interrupted=True)
        self.assertTrue(self.retries.mayTry(NODE, b"bad"))
        self.retries.failed(NODE, b"bad", interrupted=True)
        self.clock.advance(3600)
        self.assertEqual([self.retries.mayTry(NODE, b"bad") for _ in range(2)], [False, True])
