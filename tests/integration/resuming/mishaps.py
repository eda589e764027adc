"""Two nodes, or two and a gateway, exchange files while a seed decides what goes wrong.

As a program it tries a range of seeds, and exits 1 at the first that loses a bundle, delivers a
wrong one or delivers one twice. The scheduler still decides what is in flight at each mishap.
"""

import argparse
import sys
import tempfile
import time
from collections import Counter
from contextlib import ExitStack, suppress
from itertools import count
from pathlib import Path
from random import Random

from benchmarks.relay import Fault, Relay
from tests.support.processes import PATIENCE, run, until

from .accounts import Account
from .nodes import Node

MiB = 2**20


class Link:
    """The way to one listener. While it is `rough`, each connection is cut sooner or later."""

    def __init__(self, seed, listener):
        self.rough, self._seed, self._listener, self._lastCut = True, seed, listener, None
        self.relay = Relay(self._faults)

    def up(self):
        self.relay.target = self._listener.port if self._listener.alive else None

    def down(self):
        self.relay.target = None
        self.relay.cut()

    def passOnly(self, way, octets):
        """Carry one more connection, and at most so many octets on it that way."""
        self._lastCut, cuts = (way, octets), self.relay.faults["reset"]
        self.up()
        with suppress(AssertionError):
            until(lambda: self.relay.faults["reset"] > cuts, 0.5)
        self.down()
        self._lastCut = None

    def _faults(self, number, way):
        if lastCut := self._lastCut:
            self.relay.target = None
            return [Fault(lastCut[1], "reset")] if way == lastCut[0] else []
        dice = Random(f"{self._seed} {number} {way}")
        cut = Fault(int(2 ** dice.uniform(7, 25)), dice.choice(["reset", "close"]))
        # A pause before the cut lets the other direction run ahead of its acks.
        return [cut._replace(seconds=dice.choice([0, 0, 0.05]))] if self.rough else []


class Trial(ExitStack):
    def __init__(self, root, seed, gateway, smallDisks):
        super().__init__()
        self._root, self._seed, self._smallDisks = root, seed, smallDisks
        self._dice, self._serials = Random(seed), count()
        self._names = ["near", "gateway", "far"] if gateway else ["near", "far"]
        self.nodes, self.links, self.steps = [], [], []

    def run(self, steps):
        """What went wrong, if anything."""
        self._build()
        weights = {
            self.postSmall: 6,
            self.postLarge: 3,
            self.postTwins: 3,
            self.cut: 1,
            self.kill: 1,
            self.killAtAFileCall: 5,
            self.changeWhileDown: 1,
            self.breakOffAndTamper: 2,
            self.fillDisk: 1,
            self.makeRoom: 2,
        }
        for step in self._dice.choices(list(weights), list(weights.values()), k=steps):
            self._note(step.__name__)
            step()
            time.sleep(self._dice.random() ** 2 * 0.1)
            self._recover()
        return self._finish()

    def postSmall(self):
        account = self._dice.choice(self.accounts)
        for _ in range(self._dice.randint(1, 40)):
            account.post(self._name(), self._dice.randbytes(int(2 ** self._dice.uniform(4, 16))))

    def postLarge(self):
        octets = self._dice.randbytes(int(2 ** self._dice.uniform(16, 22.5)))
        self._dice.choice(self.accounts).post(self._name(), octets)

    def postTwins(self):
        """The same contents under a new name, and under one that has been used before."""
        account = self._dice.choice(self.accounts)
        for name in self._name(), "twin":
            account.post(name, b"the same every time")

    def cut(self):
        self._dice.choice(self.links).relay.cut()

    def kill(self):
        self._dice.choice(self.nodes).kill()

    def killAtAFileCall(self):
        self._dice.choice(self.nodes).killAfter(int(2 ** self._dice.uniform(0, 8)))
        self._dice.choice([self.postSmall, self.postLarge])()

    def changeWhileDown(self):
        end = self._dice.choice([0, -1])
        self.nodes[end].kill()
        account = self.accounts[end]
        for name in account.waiting()[::5]:
            account.change(name, mayHaveArrived=True)

    def breakOffAndTamper(self):
        """Part of a file crosses. Then the file changes, or the receiver's part is damaged."""
        end, way, neighbour = self._dice.choice([(0, "forth", 1), (-1, "back", -2)])
        account, link, name = self.accounts[end], self.links[end], self._name()
        octets = self._dice.randbytes(self._dice.randrange(2 * MiB, 6 * MiB))
        link.down()
        if not account.post(name, octets):
            return
        link.passOnly(way, int(len(octets) * self._dice.uniform(0.5, 0.99)))
        if self._dice.random() < 0.5:
            account.change(name, mayHaveArrived=False)
        else:
            self._damagePartial(self.nodes[neighbour], octets)

    def fillDisk(self):
        self._dice.choice(self.nodes).fillDisk(room=int(2 ** self._dice.uniform(0, 21)))

    def makeRoom(self):
        for node in self.nodes:
            node.makeRoom()

    def _damagePartial(self, node, octets):
        truncates, share = self._dice.random() < 0.3, self._dice.random()
        for path in (node.spool / "partial").rglob("*"):
            with suppress(OSError), path.open("r+b") as file:
                if (kept := file.read()).startswith(octets[:100]):
                    file.seek(place := int(len(kept) * share))
                    file.truncate() if truncates else file.write(bytes([kept[place] ^ 1]))
                    self._note("a partial file was damaged")

    def _note(self, what):
        self.steps.append(what)
        for node in self.nodes:
            node.lines.append(f"-- {what}\n")

    def _name(self):
        return f"{next(self._serials):05}" + (".alarm" if self._dice.random() < 0.1 else "")

    def _build(self):
        """Each node dials the next, through a link."""
        for place, name in reversed(list(enumerate(self._names))):
            flags = ["--node-id", f"ipn:{place + 1}.0", "--urgent", "*.alarm"]
            # Cuts that pass only handshakes of v3 would lead to that, which has no receipts.
            flags += ["--dialect", "v4"]
            towards = {"left": "", "right": ""}
            if name == "gateway":
                towards = {"left": ",forward=left", "right": ",forward=right"}
            if place > 0:
                flags += ["--peer", f"left,expect=ipn:{place}.0,trust-unauthenticated"]
                flags[-1] += towards["right"]
            if self.nodes:
                self.links.insert(0, link := Link(f"{self._seed} {name}", self.nodes[0]))
                self.callback(link.relay.close)
                flags += ["--peer", f"right=127.0.0.1:{link.relay.port}{towards['left']}"]
            self.nodes.insert(0, node := Node(self._root / name, flags, self._smallDisks))
            if self._smallDisks:
                self.callback(run, "umount", self._root / name)
            self.callback(node.kill)
        near, far = self.nodes[0].spool, self.nodes[-1].spool
        self.accounts = [
            Account(self._dice, near / "outbox/right", far / "inbox"),
            Account(self._dice, far / "outbox/left", near / "inbox"),
        ]
        for node in self.nodes:
            node.start()
        self._recover()

    def _recover(self):
        """The reader comes first, so that a daemon that starts finds its last arrivals gone."""
        for account in self.accounts:
            account.emptyInbox()
        for node in self.nodes:
            if not node.alive:
                self._note("a daemon was started again")
                for link in self.links:
                    link.up()
                node.start()
        for link in self.links:
            link.up()

    def _finish(self):
        for node in self.nodes:
            node.killAfter(0)
            node.makeRoom()
        for link in self.links:
            link.rough = False
        deadline = time.monotonic() + PATIENCE
        while self._underWay() and time.monotonic() < deadline:
            self._recover()
            time.sleep(0.02)
        for node in self.nodes:
            node.kill()
        faults = {"stuck": self._waiting()}
        faults["tracebacks"] = [node.name for node in self.nodes if "Traceback" in node.log]
        for account in self.accounts:
            account.emptyInbox()
            for find in account.lost, account.wrong, account.duplicates:
                faults.setdefault(find.__name__, []).extend(find())
        return {kind: found for kind, found in faults.items() if found}

    def _underWay(self):
        return self._waiting() or any(account.lost() for account in self.accounts)

    def _waiting(self):
        """The gateway's come last, since a file enters them before it leaves the others."""
        nodes = [self.nodes[0], self.nodes[-1], *self.nodes[1:-1]]
        paths = [path for node in nodes for path in node.spool.glob("outbox/*/[!.]*")]
        return [str(path.relative_to(self._root)) for path in paths]


def main():
    parser = argparse.ArgumentParser(
        prog="python -m tests.integration.resuming.mishaps", description=__doc__
    )
    parser.add_argument("first", type=int, help="the first seed")
    parser.add_argument("seeds", type=int, help="how many to try")
    parser.add_argument("--steps", type=int, default=40)
    parser.add_argument("--gateway", action="store_true")
    parser.add_argument("--small-disks", action="store_true", help="under unshare -rm only")
    parser.add_argument("--logs", type=Path, default=Path(), help="the folder for a failure's logs")
    options, totals = parser.parse_args(), Counter()
    for seed in range(options.first, options.first + options.seeds):
        with (
            tempfile.TemporaryDirectory(prefix="tcpcl-mishaps-") as root,
            Trial(Path(root), seed, options.gateway, options.small_disks) as trial,
        ):
            faults = trial.run(options.steps)
        if faults:
            for node in trial.nodes:
                (options.logs / f"{seed}-{node.name}.log").write_text(node.log)
            sys.exit(f"seed {seed}: {faults}")
        totals.update(trial.steps)
        totals["cuts"] += sum(link.relay.faults.total() for link in trial.links)
        totals["arrivals"] += sum(account.arrivals for account in trial.accounts)
    for name, total in sorted(totals.items()):
        print(f"{name}: {total}")


if __name__ == "__main__":
    main()
