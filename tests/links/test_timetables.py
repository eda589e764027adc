"""Windows and contact plans, from the operator's text to the times at which a link is open."""

import json
import shutil
import tempfile
from datetime import datetime
from itertools import islice
from pathlib import Path
from unittest import TestCase
from unittest.mock import patch

from tcpcl_tw.agents.plan import Plan
from tcpcl_tw.daemon.links.timetable import Timetables
from tcpcl_tw.errors import ConfigurationError
from tcpcl_tw.settings.config import Config
from tcpcl_tw.settings.windows import describeMoment

NOW = datetime.fromisoformat("2030-01-31T00:01Z").timestamp()
FAR = "far=127.0.0.1:9,expect=ipn:2.0"


class Case(TestCase):
    def setUp(self):
        self.folder = Path(tempfile.mkdtemp())
        self.addCleanup(shutil.rmtree, self.folder)
        self.timetables = Timetables()

    def plan(self, *peers, **settings):
        config = Config()
        config.applyFlags(settings, [], list(peers), self.folder)
        return Plan(config)

    def read(self, *peers, text=None, now=NOW, nodeID="ipn:1.0"):
        settings = {}
        if text is not None:
            (self.folder / "plan").write_text(text)
            settings = {"contact-plan": "plan"}
        with patch("time.time", return_value=now):
            return self.timetables.read(self.plan(*peers or [FAR], **settings), nodeID)

    def ahead(self, *peers, label="peer far", **how):
        windows = islice(self.read(*peers, **how)[label].ahead(NOW), 3)
        return [(describeMoment(w.start)[5:-1], w.end - w.start, w.rate) for w in windows]

    def assertRejected(self, pattern, *peers, **how):
        self.assertRaisesRegex(ConfigurationError, pattern, self.read, *peers, **how)


class Windows(Case):
    def test_oneThatSpansMidnightIsOpenAfterIt(self):
        self.assertEqual(
            self.ahead(f"{FAR},window=23:55-00:05@8kbit,window=06:00-06:00:30"),
            [
                ("01-30T23:55:00", 600, 1000),
                ("01-31T06:00:00", 30, 0),
                ("01-31T23:55:00", 600, 1000),
            ],
        )

    def test_datedOnesPass(self):
        past, offset = "2029-01-01T00:00Z/2029-01-02", "2030-01-31T08:00+02:00/2030-01-31T06:01"
        self.assertEqual(
            self.ahead(f"{FAR},window={past},window={offset}"), [("01-31T06:00:00", 60, 0)]
        )

    def test_mistakes(self):
        for window, complaint in {
            "6-7": "write it like 06:00-06:10",
            "06:00-06:00": "it ends as it starts",
            "06:00-25:00": "a day ends at 24:00",
            "2030-02-01/2030-01-01": "it must end after it starts",
            "0001-01-01T00:00+05:00/2030-01-01": "write it like",
            "06:00-07:00@fast": "write it like 9600bit",
        }.items():
            self.assertRejected(
                f"peer far: window cannot be .*{complaint}", f"{FAR},window={window}"
            )


class ION(Case):
    def test_amongOtherCommands(self):
        text = """## begin ionadmin
            1 1 ''
            s
            a contact -1 -1 1 1 0
            a contact 0 0 1 2 0 0.0
            a contact +60 +120 1 2 1000 0.9  # a comment
            a range +0 +3600 1 2 1
            a contact +0 +3600 2 1 5
            a contact +0 +3600 1 3 5
            @ 2030/02/01-00:00:00
            @ +10
            a contact +0 2030/02/01-00:01:00 1 2 2000
            a contact +100 +200 1 2 1
            a contact +300 +400 1 2 1
            d contact +100 1 2
            c contact +300 1 2 3000
            a outduct tcp localhost:4556 ''
        """
        self.assertEqual(
            self.ahead(text=text),
            [
                ("01-31T00:02:00", 60, 1000),
                ("02-01T00:00:10", 50, 2000),
                ("02-01T00:05:10", 100, 3000),
            ],
        )
        self.assertEqual([w.rate for w in self.read(text=text)["peer far"].inward], [5])

    def test_aBadLineIsNamed(self):
        for line, complaint in {
            "a contact +1 +2 1 2": "write it like a contact START STOP FROM TO RATE",
            "a contcat +1 +2 1 2 3": "write it like a contact",
            "a contact +2 +1 1 2 3": "it must end after it starts",
            "a contact 2030/13/01-00:00:00 +2 1 2 3": "write a time like",
            "a contact +1 +2 one 2 3": "both nodes must be given by their numbers",
            f"a contact +1 +2 1 2 {'9' * 5000}": "the rate must be a number",
            "@ noon": "write a time like",
            "hello \x1b[2J": r"it is no command of ION's: 'hello \\x1b",
        }.items():
            self.assertRejected(f"contact-plan .*plan: line 3: {complaint}", text=f"s\n\n{line}\n")
        self.assertRejected("the file is empty", text="\n")

    def test_relativeTimesBeginAnewOnlyWithANewText(self):
        first = self.ahead(text=(text := "a contact +60 +120 1 2 1"))
        self.assertEqual(self.ahead(text=text, now=NOW + 30), first)
        self.assertEqual(self.ahead(text=f"{text}0", now=NOW + 30), [("01-31T00:02:30", 60, 10)])


class HDTN(Case):
    def text(self, *contacts):
        usual = {"source": 1, "dest": 2, "startTime": 0, "endTime": 10}
        return json.dumps({"contacts": [usual | contact for contact in contacts]}, indent=1)

    def test_timesAndRates(self):
        text = self.text(
            {"rateBitsPerSec": 8000},
            {"startTime": 86400, "endTime": 0},
            {"startTime": "20", "endTime": 30, "rate": 8},
            {"startTime": int(NOW) + 3600, "endTime": int(NOW) + 3605, "rateBitsPerSec": 0},
        )
        self.assertEqual(
            self.ahead(text=text),
            [("01-31T00:01:00", 10, 1000), ("01-31T00:01:20", 10, 10**6), ("01-31T01:01:00", 5, 0)],
        )

    def test_nodeNumbersMayHaveAPoint(self):
        text = self.text({"source": 1.0, "dest": 2.0})
        self.assertEqual(self.ahead(text=text), [("01-31T00:01:00", 10, 0)])

    def test_aBadContactIsNamedByItsLine(self):
        self.assertRejected(
            "line 9: endTime must be a number", text=self.text({}, {"endTime": None})
        )
        self.assertRejected("line 2: Expecting", text='{"contacts":\n[,]}')
        decoy = '{"old": {"contacts": []}, ' + self.text({}, {"endTime": None})[1:]
        self.assertRejected("endTime must be a number", text=decoy)
        self.assertRejected('no list of "contacts"', text="[]")
        self.assertRejected("nested too deeply", text="[" * 100_000)


class WhomAPlanGoverns(Case):
    def test_theNodesPlan(self):
        timetables = self.read(
            FAR,
            "unnamed,expect=ipn:3.0",
            "named,expect=dtn://x/",
            "own,expect=ipn:4.0,window=00:00-24:00",
            "spare=127.0.0.1:8,backup-for=far",
            text="a contact +0 +10 1 2 1",
        )
        opens = {label[5:]: any(one.ahead(NOW)) for label, one in timetables.items() if one.limited}
        self.assertEqual(opens, {"far": True, "unnamed": False, "own": True})

    def test_itNeedsNumbers(self):
        self.assertRejected("peer far: .* set expect=ipn:N.0", "far=127.0.0.1:9", text="s")
        self.assertRejected("set node-id=ipn:N.0", text="s", nodeID="dtn://us/")
        self.assertRejected("No such file", f"{FAR},contact-plan=absent")


class BackupsAndBudgets(Case):
    def test_aBackupLeadsToTheSameNode(self):
        plan = self.plan("spare=127.0.0.1:8,backup-for=far", f"{FAR},tls=off,urgent=*.alarm")
        spare = plan.links["spare"]
        self.assertEqual((list(plan.peers), plan.linksOf), (["far"], {"far": ["far", "spare"]}))
        self.assertEqual(spare.overrides, {"expect": "ipn:2.0", "label": "peer spare"})

    def test_mistakes(self):
        for link, complaint in {
            "b=127.0.0.1:8,backup-for=fra": "unknown peer 'fra'; did you mean far",
            "b=127.0.0.1:8,backup-for=b": "b is a backup link itself",
            "b,backup-for=far": "needs an address",
            "b=127.0.0.1:8,backup-for=far,expect=ipn:3.0": "it expects ipn:3.0, but far is ipn:2.0",
            "b=127.0.0.1:8,backup-for=far,urgent=*": "has no outbox: set urgent on far",
            "b=127.0.0.1:8,backup-for=far,forward=far": "back where they came from",
            "b=127.0.0.1:8,urgent-past-budget": "no effect without a daily-budget",
            "b=127.0.0.1:8,cla=udp,daily-budget=1MB": "cannot count the octets of cla udp",
        }.items():
            self.assertRejected(complaint, FAR, link)
