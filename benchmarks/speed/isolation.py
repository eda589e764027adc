"""Other projects' programs listen on every address, so they get a network with loopback alone."""

import json
import os
import pickle
import subprocess
import sys
from collections.abc import Callable
from functools import wraps
from pathlib import Path
from typing import Any

from ..daemon import until
from .meter import Sample

_UNSHARE = ["unshare", "-npif" if os.geteuid() == 0 else "-rnpif", "--mount-proc", "--kill-child"]
_LONGEST_RUN = 120


def inOwnNetwork(measure: Callable[..., Sample]) -> Callable[..., Sample]:
    @wraps(measure)
    def isolated(*arguments: Any) -> Sample:
        command = [*_UNSHARE, sys.executable, "-m", __name__]
        call, checkout = pickle.dumps((isolated, arguments)), Path(__file__).parents[2]
        return json.loads(
            subprocess.check_output(command, input=call, cwd=checkout, timeout=_LONGEST_RUN)
        )

    return isolated


def whenListening(port: int) -> None:
    """Without a call, which the listener would take for a session."""
    tables = Path("/proc/net/tcp"), Path("/proc/net/tcp6")
    wanted = f":{port:04X} 00000000"
    until(lambda: any(table.exists() and wanted in table.read_text() for table in tables), 30)


if __name__ == "__main__":
    subprocess.run(["ip", "link", "set", "lo", "up"], check=True)
    function, arguments = pickle.load(sys.stdin.buffer)
    print(json.dumps(function.__wrapped__(*arguments)))
