"""`tcpcl bundle`: make a bundle, show what one holds, and take its payload out."""

import argparse
import os
import signal
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

from ..bundle.saving import chunksOf, safeParts, saveAs, saveIn
from ..common.text import describeError
from ..errors import ConfigurationError
from . import extract, report, show, wrapping
from .inputs import InputFile

_EXAMPLES = """\
No file is ever overwritten. A FILE or PAYLOAD of - is standard input, and --out - is standard
output. The exit status is 1 if a bundle is malformed or fails a CRC.

examples:
  tcpcl bundle make --from ipn:1.1 --to ipn:2.1 --with-name --out photo.bundle photo.jpg
  tcpcl bundle show photo.bundle
  tcpcl bundle extract --out received/ spool/inbox/*
"""


def addTo(commands: Any) -> None:
    parser = commands.add_parser(
        "bundle",
        help="make, show and unpack bundles",
        description="Make a bundle, show what one holds, and take its payload out.",
        epilog=_EXAMPLES,
    )
    actions = parser.add_subparsers(metavar="ACTION", required=True)

    making, showing, extracting = (
        actions.add_parser(name, help=help, description=help, epilog=_EXAMPLES)
        for name, help in {
            "make": "wrap a file in a BPv7 bundle",
            "show": "describe bundles of BPv7 and BPv6, and check their CRCs",
            "extract": "write out the payloads of bundles",
        }.items()
    )

    wrapping.addFlags(making, required=True)
    making.add_argument("--out", required=True, metavar="FILE", help="a new file, or a folder")
    making.add_argument("payload", metavar="PAYLOAD", help="the file to wrap")
    making.set_defaults(run=_tidyOnSIGTERM()(_make))

    showing.add_argument("--json", action="store_true", help="print JSON")
    showing.add_argument("files", metavar="FILE", nargs="+")
    showing.set_defaults(run=show.run)

    extracting.add_argument(
        "--out", default=".", metavar="PATH", help="a folder, or a new file; default: this folder"
    )
    extracting.add_argument("--raw", action="store_true", help="look for no name in a payload")
    extracting.add_argument(
        "--remove", action="store_true", help="delete each bundle once its payload is on disk"
    )
    extracting.add_argument("files", metavar="FILE", nargs="+")
    extracting.set_defaults(run=_tidyOnSIGTERM()(extract.run))


@contextmanager
def _tidyOnSIGTERM() -> Iterator[None]:
    """Unwind, so that no half-written file stays. A daemon that stops ends its commands so."""
    before = signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, before)


def _make(options: argparse.Namespace) -> int:
    with ExitStack() as cleanUp:
        payload = InputFile(options.payload, cleanUp)
        bundle = wrapping.Wrapping(options, payload).around(cleanUp.enter_context(payload.open()))
        chunks = chunksOf(bundle, 0, bundle.seek(0, os.SEEK_END))
        if options.out == "-":
            sys.stdout.buffer.writelines(chunks)
            return 0
        out = Path(options.out)
        try:
            if extract.meansFolder(options.out):
                stem = safeParts(options.name or ("" if payload.path == "-" else payload.path))[-1]
                out, _ = saveIn(out, [f"{stem}.bundle"], chunks)
            else:
                saveAs(out, chunks)
        except OSError as error:
            raise ConfigurationError(f"cannot make {out}: {describeError(error)}") from None
    report.tell(f"made {out}", sys.stdout)
    return 0
