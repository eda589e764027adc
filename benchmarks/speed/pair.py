"""Runs a receiver and a sender as two processes. As a program, it is one of those."""

import json
import signal
import subprocess
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import asdict, replace
from importlib import import_module
from typing import Any

from .meter import Run

_LONGEST_RUN = 120


@contextmanager
def running(command: list[str], **how: Any) -> Iterator["subprocess.Popen[str]"]:
    with subprocess.Popen(command, text=True, **how) as process:
        try:
            yield process
        finally:
            process.kill()


def measure(kind: str, run: Run, delayed: bool = False) -> dict[str, float]:
    """`kind` names the module of this package that has the two ends."""
    with ExitStack() as stack:

        def start(module: str, role: str, port: int = 0) -> Any:
            arguments = [module, role, json.dumps(asdict(replace(run, port=port)))]
            command = [sys.executable, "-m", __name__, *arguments]
            return stack.enter_context(running(command, stdout=subprocess.PIPE)).stdout

        receiver = start(kind, "receive")
        port = json.loads(receiver.readline())
        if delayed:
            port = json.loads(start("delay", "receive", port).readline())
        start(kind, "send", port)
        return json.loads(receiver.readline())


if __name__ == "__main__":
    signal.alarm(_LONGEST_RUN)
    _, module, role, described = sys.argv
    getattr(import_module(f"{__package__}.{module}"), role)(Run(**json.loads(described)))
