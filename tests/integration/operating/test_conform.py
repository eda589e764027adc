"""`tcpcl conform` as a process, against the daemon."""

import json
from contextlib import redirect_stderr, redirect_stdout
from io import StringIO
from xml.etree.ElementTree import parse

from twisted.internet.task import deferLater

from tcpcl_tw.cli.main import main
from tests.support.effort import longRun
from tests.support.manual import block
from tests.support.processes import BIN, PATIENCE, ProcessCase, asFlags, certify, tcpcl

SENDS_BACK = ["--node-id=ipn:1.0", "--on-arrival=mv -t node/outbox/tester"]
US = ["--node-id=ipn:9.0", "--timeout=20s"]


def inProcess(*arguments):
    with redirect_stdout(StringIO()) as out, redirect_stderr(out):
        return main(["conform", *arguments]), out.getvalue()


class Conform(ProcessCase):
    def listener(self, *flags):
        peer = "--peer=tester,expect=ipn:9.0,trust-unauthenticated"
        return self.daemon("node", *SENDS_BACK, peer, *flags)

    def test_aFailureUnderTLSIsInEveryReport(self):
        daemon = self.listener(*asFlags(certify(self.folder, "node", "ipn:1.0")))
        cases = ["--only=bad-certificate-alert", "--only=4.4.4.3-wrong-node-id", "--only=5.2.1"]
        files = ["--ca=ca.crt", "--junit=out.xml", "--html=out.html"]
        done = tcpcl("conform", daemon.address, *US, *cases, *files, cwd=self.folder)
        self.assertEqual((done.returncode, done.stderr), (1, ""))
        self.assertIn("FAIL  4.4.4.1-bad-certificate-alert (MUST)", done.stdout)
        self.assertIn("6 passed, 1 failed, 0 warned, 0 noted, 0 skipped", done.stdout)
        self.assertEqual(parse(self.folder / "out.xml").find("testsuite").get("failures"), "1")
        self.assertIn("unknown ca", (self.folder / "out.html").read_text())

    def test_aCallerPasses(self):
        address = f"127.0.0.1:{self.reservePort()}"
        flags = [*US, "--only=refusal-needs-acks", "--json"]  # Only v3 has that case.
        tester = self.spawn(BIN / "tcpcl", "conform", "--listen", address, *flags)
        tester.logs("waiting for the node to call")
        self.daemon("node", f"--peer=tester={address},dialect=v3,redial-min=50ms")
        self.assertEqual(tester.process.wait(PATIENCE), 0, tester.log)
        facts = json.loads(tester.log.partition("\n")[2])
        self.assertEqual((facts["role"], facts["counts"]["pass"]), ("caller", 3))

    def test_nobodyListens(self):
        done = tcpcl("conform", f"127.0.0.1:{self.reservePort()}")
        self.assertEqual((done.returncode, done.stdout), (2, ""))
        self.assertRegex(done.stderr, r"^tcpcl: 127.0.0.1:\d+: .*refused.*\n$")

    def test_wrongFlags(self):
        for words, *flags in (
            ("either ADDRESS or --listen",),
            ("either ADDRESS or --listen", "127.0.0.1:1", "--listen=127.0.0.1:1"),
            ("did you mean ack-flags", "--list", "--only=ack-flag"),
            ("for a node that listens", "127.0.0.1:1", "--only=pause-between-calls"),
            ("for a node that calls", "--listen=127.0.0.1:1", "--only=listener-waits"),
            ("--timeout cannot be", "127.0.0.1:1", "--timeout=soon"),
            ("--to cannot be", "127.0.0.1:1", "--to=there"),
            ("TLS takes --ca", "127.0.0.1:1", "--tls=required"),
            ("cannot write", "127.0.0.1:1", f"--html={self.folder}/no/such.html"),
        ):
            status, output = inProcess(*flags)
            self.assertEqual(status, 2)
            self.assertRegex(output, rf"^tcpcl: .*{words}.*\n$")

    def test_theListShowsWhatCannotBeTested(self):
        status, output = inProcess("--list")
        self.assertEqual(status, 0)
        for words in ("5.2.3-ack-flags (MUST)", "5.3-ack-flags (MUST)", "2^64 transfers"):
            self.assertIn(words, output)

    async def test_theManualsScriptedPeer(self):
        from twisted.internet import reactor

        example = {}
        exec(block("docs/conform.md", "python", "ScriptedPeer"), example)
        daemon = self.daemon("node")
        await example["answersOurHeader"](reactor, daemon.ports[0])
        await deferLater(reactor, 0.1)

    @longRun
    def test_theDaemonPassesAsTheManualSays(self):
        line = block("docs/conform.md", "sh", "--on-arrival").replace("\\\n", "").splitlines()[0]
        daemon = self.spawn("sh", "-c", f"exec {BIN}/{line} --listen 127.0.0.1:0")
        port = daemon.logs(r"listening on \S+:(\d+) ")[1]
        daemon.logs("ready")
        flags = ["--node-id=ipn:9.0", "--strict", "--json"]
        done = tcpcl("conform", f"127.0.0.1:{port}", *flags, timeout=4 * PATIENCE)
        cases = json.loads(done.stdout)["cases"]
        found = [one for one in cases if one["verdict"] != "pass" and "--ca" not in one["came"]]
        self.assertEqual((found, done.returncode), ([], 0))
