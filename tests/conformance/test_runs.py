"""Who is blamed when a node goes away, and what the reports hold."""

import json
from html.parser import HTMLParser
from xml.etree.ElementTree import fromstring

from twisted.trial.unittest import SynchronousTestCase

from tcpcl_tw.conformance import page, reports
from tcpcl_tw.conformance.dialects import RFC7242, RFC9174
from tcpcl_tw.conformance.findings import Verdict
from tcpcl_tw.conformance.runner import Unreachable
from tests.support.network import Network
from tests.support.octets import V4

from .model import Model, Session
from .rig import examined, explained, ofModel, titles

AROUND = ["critical-transfer-item", "second-sess-init", "ack-for-no-transfer", "end-answered"]
HOSTILE = b"</pre><script>alert(1)</script>\x1b[2J\n\x00\xff]]>&"


def reacting(reaction):
    """A session of the model that does this at a second SESS_INIT."""

    class Reacting(Session):
        def onInit(self, terms):
            if self.terms:
                self.reject(3, 7, "no fault")
                return reaction(self.model)
            return super().onInit(terms)

        def take(self, message):
            if not getattr(self.model, "hangs", False):
                super().take(message)

    return Reacting


def hang(model, seconds=10**6):
    model.hangs = True
    model.network.callLater(seconds, setattr, model, "hangs", False)


class Blame(SynchronousTestCase):
    def run_(self, reaction, calls=False):
        return ofModel(RFC9174, calls=calls, session=reacting(reaction), only=AROUND)

    def assertStopped(self, report):
        self.assertEqual(report.stoppedBy, "5.1.2-second-sess-init")
        self.assertEqual(titles(report), {"second-sess-init"})
        self.assertEqual(titles(report, Verdict.FAIL), {"second-sess-init"})
        self.assertEqual(titles(report, Verdict.SKIP), set(AROUND[2:]))

    def test_aCrash(self):
        self.assertStopped(self.run_(Model.crash))

    def test_aCallersCrash(self):
        self.assertStopped(self.run_(Model.crash, calls=True))

    def test_aHang(self):
        self.assertStopped(self.run_(hang))

    def test_aCallersHang(self):
        self.assertStopped(self.run_(hang, calls=True))

    def test_aCrashThatComesAMomentLater(self):
        self.assertStopped(self.run_(lambda model: model.network.callLater(0.02, model.crash)))

    def test_aNodeThatIsRestartedGetsTheOtherCases(self):
        report = self.run_(lambda model: (model.crash(), model.network.callLater(3, model.start)))
        self.assertEqual(titles(report, Verdict.FAIL), {"second-sess-init"})
        self.assertEqual((report.stoppedBy, report.count(Verdict.PASS)), (None, 5))

    def test_aStallIsNoted(self):
        report = self.run_(lambda model: hang(model, 12))
        self.assertEqual(titles(report, Verdict.NOTE), {"second-sess-init"}, explained(report))
        self.assertEqual(report.count(Verdict.PASS), 5)

    def test_shuttingUsOutIsAWarningThatHidesNoFailure(self):
        class Offended(Session):
            def dataReceived(self, data):
                if not getattr(self.model, "hangs", False):
                    super().dataReceived(data)
                if data.startswith(b"dtn!\x09"):
                    hang(self.model)

        for fault, verdict in ((None, Verdict.WARN), ("later-version", Verdict.FAIL)):
            report = ofModel(RFC9174, fault, session=Offended, only=["later-version"])
            self.assertEqual(titles(report, verdict), {"later-version"}, explained(report))
            self.assertEqual(report.stoppedBy, "4.3-later-version")


class Endless(Session):
    def tick(self):
        self.say(V4.segment(0, b"more", 0))
        self.later(1, self.tick)

    def route(self, bundle):
        pass


class Bounds(SynchronousTestCase):
    def test_aNodeThatNeverStopsSendingDoesNotHoldUpTheRun(self):
        report = ofModel(RFC9174, session=Endless, only=["segment-flags"])
        self.assertRegex(report.results[-1].came, "kept the case going")


class Beginning(SynchronousTestCase):
    def examine(self, theirs, ours, **options):
        network = Network()
        start = Model(network, theirs).start if theirs else lambda: None
        return examined(network, ours, False, start, only=["ack"], **options)

    def test_nobodyListens(self):
        with self.assertRaisesRegex(Unreachable, "refused"):
            self.examine(None, [RFC9174, RFC7242])

    def test_theFirstDialectThatIsSpokenIsTested(self):
        self.assertEqual(self.examine(RFC7242, [RFC9174, RFC7242]).dialect, "v3")

    def test_anotherDialectIsNoFailure(self):
        with self.assertRaisesRegex(Unreachable, "no session in v4.*version=3"):
            self.examine(RFC7242, [RFC9174])

    def test_anotherNodeIsLeftAlone(self):
        with self.assertRaisesRegex(Unreachable, "the node is ipn:1.0, not ipn:5.0"):
            self.examine(RFC9174, [RFC9174], expect="ipn:5.0")

    def test_strictFailsAShouldButNotAdvice(self):
        for fault, verdict in (("keepalive-offer", Verdict.FAIL), ("no-node-id", Verdict.NOTE)):
            report = ofModel(RFC9174, fault, only=[fault], strict=True)
            self.assertEqual(titles(report, verdict), {fault})


class Hostile(Session):
    def say(self, *octets):
        super().say(V4.init(HOSTILE) if octets[0][:1] == b"\x07" else octets[0])


class Tags(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.text = [], ""
        self.feed(html)

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, data):
        self.text += data


class Reports(SynchronousTestCase):
    def setUp(self):
        self.report = ofModel(RFC9174, session=Hostile, only=["node-id", "tls-version"])

    def test_summary(self):
        lines = list(reports.summary(self.report))
        self.assertIn("FAIL  4.6-node-id (MUST)", lines)
        self.assertIn("  expected: a dtn or ipn URI", lines)
        self.assertEqual(lines[-1], "2 passed, 1 failed, 0 warned, 0 noted, 1 skipped")
        self.assertTrue("".join(lines).isprintable())

    def test_json(self):
        facts = json.loads(json.dumps(reports.asJSON(self.report)))
        self.assertEqual(facts["counts"], {"pass": 2, "fail": 1, "warn": 0, "note": 0, "skip": 1})
        ack = facts["cases"][1]
        self.assertEqual((ack["name"], ack["level"], ack["verdict"]), ("5.2.3-ack", "MUST", "pass"))
        self.assertRegex(ack["came"], "XFER_ACK flags=0x03 transfer=0")
        self.assertRegex("\n".join(ack["trace"]), "#1 send XFER_SEGMENT flags=0x03 transfer=0")

    def test_junit(self):
        (suite,) = fromstring(reports.asJUnit(self.report))
        self.assertEqual([suite.get(key) for key in ("tests", "failures", "skipped")], list("411"))
        self.assertIn("<script>", suite.find("testcase/failure").get("message"))
        self.assertIn("give --ca", suite.find("testcase/skipped").get("message"))

    def test_thePageLoadsNothingAndKeepsTextAsText(self):
        html = Tags(page.asHTML(self.report))
        self.assertIn("</pre><script>alert(1)</script>", html.text)
        self.assertNotIn("script", [tag for tag, _ in html.tags])
        self.assertEqual([a for _, a in html.tags if {"src", "href"} & set(a)], [])
        self.assertEqual([tag for tag, _ in html.tags].count("details"), 4)
