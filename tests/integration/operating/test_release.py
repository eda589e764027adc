"""What release 1.1.0 showed in `tcpcl status` and the metrics, today's daemon shows alike."""

import json
import re
import sys
from functools import partial
from urllib.request import urlopen

from prometheus_client.parser import text_string_to_metric_families

from tests.integration.resuming.case import release
from tests.integration.spool.peers import (
    accept,
    deliver,
    greet,
    greetResuming,
    keyed,
    readBundle,
    refuse,
)
from tests.support.effort import longRun
from tests.support.octets import V4
from tests.support.processes import ProcessCase, asFlags, certify, run
from tests.support.sockets import Listener, call

_COMMAND = "from tcpcl_tw.cli.main import main; raise SystemExit(main())"
"""The installed script names an entry point that the release does not have."""
_VARYING = re.compile(r"pid|spool|address|last_arrival/name|_(ago|in)$")
"""Only the type of these is compared."""


def leaves(value, path=""):
    if not (value and isinstance(value, dict | list)):
        return {path: type(value) if _VARYING.search(path) else value}
    items = value.items() if isinstance(value, dict) else enumerate(value)
    return {p: leaf for key, item in items for p, leaf in leaves(item, f"{path}/{key}").items()}


def samples(daemon):
    with urlopen(daemon.logs(r"metrics on (http://\S+)")[1]) as page:
        families = text_string_to_metric_families(page.read().decode())
    return {
        (family.type, name, *sorted(labels.items())): name.startswith("tcpcl_") and value
        for family in families
        for name, labels, value, *_ in family.samples
    }


def isQuiet(daemon):
    return not any(one["send_rate"] or one["receive_rate"] for one in daemon.status()["sessions"])


def rows(text):
    """Their words, without the paths and figures, which the JSON covers."""
    return {tuple(re.sub(r"\S*[\d/]\S*", "", row).split()) for row in text.splitlines()}


@longRun
class Release(ProcessCase):
    def busyDaemon(self, name, flags, **how):
        """It has something to say under each key."""
        (stray := self.folder / name / "outbox/stray").mkdir(parents=True)
        (stray / "file").write_bytes(b"stray")
        far = Listener(self)
        flags = *flags, "--peer", f"far={far.address},tls=off"
        daemon = self.daemon(name, *flags, listen="127.0.0.1:0,tls=off", **how)
        line = greet(far.accept())
        deliver(line, 0, b"arrived")
        daemon.post("far", "taken", b"taken")
        accept(line)
        daemon.post("far", "refused", b"refused")
        refuse(line, 4)
        daemon.emptied("far")
        daemon.post("far", "unanswered", b"unanswered")
        readBundle(line)
        daemon.post("down", "waiting", b"waiting")
        for key in b"b" * 16, b"r" * 16:
            caller = greetResuming(call(self, daemon.ports[0]), b"ipn:3.0")
            caller.say(keyed(1, key, bytes(1000), 0, 600))
            caller.expect(V4.ack(1, 600, 2))
            if key.startswith(b"b"):
                caller.socket.close()
                daemon.logs("which are kept")
        daemon.logs("on-arrival for inbox/")
        daemon.until(lambda: daemon.status()["stray_outboxes"])
        return daemon

    def assertKept(self, before, now):
        self.assertEqual({key: now.get(key, "gone") for key in before}, before)

    def test_eitherCommandReadsEitherDaemonAndNothingIsGoneOrChanged(self):
        old = release(self.folder, "1.1.0")
        flags = (
            *("--node-id", "ipn:1.0", *asFlags(certify(self.folder, "node", "ipn:1.0"))),
            *("--tls", "optional", "--metrics", "127.0.0.1:0", "--on-arrival", "false"),
            *("--peer", f"down=127.0.0.1:{self.reservePort()}", "--peer", "away,expect=ipn:4.0"),
            *("--redial-min", "50m", "--redial-max", "50m"),
        )
        daemons = self.busyDaemon("old", flags, **old), self.busyDaemon("new", flags)
        self.assertKept(*map(samples, daemons))

        def status(daemon, *flags, **how):
            command = sys.executable, "-c", _COMMAND, "status", "--spool", daemon.spool, *flags
            return run(*command, check=True, cwd=self.folder, **how).stdout

        for daemon in daemons:  # Rates fade, so two commands would not see the same.
            daemon.until(partial(isQuiet, daemon))
        facts, text = json.loads(status(daemons[0], "--json", **old)), status(daemons[0], **old)
        for daemon in daemons:
            for how in old, {}:
                self.assertKept(leaves(facts), leaves(json.loads(status(daemon, "--json", **how))))
                self.assertEqual(rows(text) - rows(status(daemon, **how)), set())
