"""The pages for newcomers are followed from top to bottom, with real daemons."""

import re
import shutil

from benchmarks.relay import Fault, Relay
from tests.support.manual import ENVIRONMENT, block, blocks
from tests.support.processes import BIN, ROOT, run, tcpcl

from .case import CommandCase


def shapeOf(output):
    """What is left of a command's output without the numbers, which differ from run to run."""
    return re.sub(r"[\d.]*\d", "N", output)


class PageCase(CommandCase):
    def shell(self, script, folder="."):
        """Only the lines that need a shell get one, since tcpcl starts faster without."""
        output = ""
        for line in script.splitlines():
            if re.fullmatch(r"tcpcl (?!daemon)[-\w ./:]*", line):
                result = tcpcl(*line.split()[1:], cwd=self.folder / folder)
            else:
                result = run("bash", "-ec", line, cwd=self.folder / folder, env=ENVIRONMENT)
            self.assertEqual((result.returncode, result.stderr), (0, ""), line)
            output += result.stdout
        return output

    def start(self, script, folder="."):
        command = re.sub(r"(?m)^(?=tcpcl)", "exec ", script)
        daemon = self.spawn("bash", "-c", command, cwd=self.folder / folder, env=ENVIRONMENT)
        self.addCleanup(lambda: self.assertNotIn("Traceback", daemon.log))
        daemon.logs("ready, with the spool")
        return daemon


class Bundles(PageCase):
    PAGE = "docs/commands.md"

    def test_everyExample(self):
        address = f"127.0.0.1:{self.reservePort()}"
        daemon, *examples = blocks(self.PAGE, "sh")
        self.start(f"{daemon.strip()} --listen {address}")
        outputs = [self.shell(example.replace("127.0.0.1", address)) for example in examples]
        _, _, _, shown, pinged, *_ = outputs

        self.assertEqual(shapeOf(shown), shapeOf(block(self.PAGE, "text", "a bundle of version")))
        self.assertIn("answered at ipn:2.128, ipn:2.7, ipn:2.2047, ipn:2.9002.\n", pinged)
        self.assertIn("2 sent, 2 acknowledged, 0 answered, 100% loss\n", pinged)
        self.assertRegex(pinged, r"ack round trip min/avg/max/mdev = .* ms\nno agent answered\n$")
        self.assertEqual((self.folder / "received/weather/wind.txt").read_text(), "12 m/s\n")


class BadLink(PageCase):
    PAGE = "docs/tutorial.md"

    def step(self, machine, holding, how=None):
        (script,) = [s for s in self.steps if s.startswith(f"# on {machine}") and holding in s]
        self.steps.remove(script)
        return (how or self.shell)(script, machine)

    def configure(self, machine, written, instead):
        text = block(self.PAGE, "toml", f"# {machine}.toml")
        self.assertIn(written, text)
        (self.folder / machine / f"{machine}.toml").write_text(text.replace(written, instead))

    def test_aFolderCrossesALinkThatIsCutAgainAndAgain(self):
        _, *self.steps = blocks(self.PAGE, "sh")
        own, base, rover = (self.folder / name for name in ("your own computer", "base", "rover"))
        for folder in (own, base, rover):
            folder.mkdir()
        self.step(own.name, "cert")
        for machine, names in re.findall(
            r"(?m)^\| (\w+) \| `(.*)` \|$", (ROOT / self.PAGE).read_text()
        ):
            for name in names.split("`, `"):
                shutil.copy(own / name, self.folder / machine)

        port = self.reservePort()
        link = Relay(lambda _, way: [Fault(7_000_000, "reset")] if way == "forth" else [], port)
        self.addCleanup(link.close)
        self.configure("base", "0.0.0.0:4556", f"127.0.0.1:{port}")
        self.configure("rover", "base.example:4556", f"127.0.0.1:{link.port}")
        daemons = [self.step(machine, "daemon", self.start) for machine in ("base", "rover")]
        for daemon in daemons:
            daemon.logs(r"\(authenticated\).* session established")

        (base / "received").write_text("a file in the way")
        self.step("rover", "bundle make")
        self.assertIn("base", self.step("rover", "status"))
        daemons[0].until(lambda: daemons[0].log.count("cannot write received/survey") == 2)
        self.assertIn("2 failed", tcpcl("status", cwd=base).stdout)
        (base / "received").unlink()
        self.step("base", "inbox retry")
        daemons[0].until(lambda: not any((base / "spool/inbox").iterdir()))
        sums = [self.step(machine, "sha256sum")[:64] for machine in ("rover", "base")]
        self.assertEqual((base / "received/survey/day 1/wind.txt").read_text(), "calm\n")
        self.assertEqual(*sums)
        self.assertGreaterEqual(link.faults["reset"], 2)

        self.step("base", "bundle make")
        daemons[1].until((rover / "received/orders.txt").exists)
        self.assertEqual((rover / "received/orders.txt").read_text(), "drive north\n")
        daemons[0].until(lambda: not list(self.folder.glob("*/spool/*box/**/*.bundle")))
        self.assertEqual(self.steps, [])

    def test_laterVersionsGetLaterSuffixesAndAnAlarmOvertakes(self):
        lines = block(self.PAGE, "toml", "# base.toml").replace("tcpcl", f"{BIN}/tcpcl")
        (self.folder / "base.toml").write_text("\n".join(re.findall("(?m)^on-arrival.*", lines)))
        make = "bundle", "make", "--from=ipn:2.1", "--to=ipn:1.1", "--with-name"
        versions = ["1", "2", "3", "2", "5", "6"]
        for name, text in [*(("latest.csv", one) for one in versions), ("fire.alarm", "!")]:
            self.succeed(*make, "--out=rover/outbox/base/", self.write(name, text))
        base = self.daemon("base", "--config=base.toml")
        rover = self.daemon("rover", f"--peer=base={base.address}", "--urgent=*.alarm")
        self.assertEqual(rover.logs(r"sent outbox/base/([\w.]+)")[1], "fire.alarm.bundle")
        rover.emptied("base")
        base.until(lambda: not base.inbox())
        files = self.filesIn("received")
        self.assertEqual([files[name].decode() for name in sorted(files)], ["!", *versions])

    def test_theLineThatSlowsTheLinkIsValid(self):
        (line,) = re.findall(r"`(rate-limit = .*?)`", (ROOT / self.PAGE).read_text())
        self.shell(block(self.PAGE, "sh", "cert ca"))
        (self.folder / "rover.toml").write_text(block(self.PAGE, "toml", "# rover.toml") + line)
        self.shell("tcpcl daemon --config rover.toml --check")
