"""What the commands that make bundles share: their flags, and a file as a payload."""

import argparse
import os
from collections.abc import Callable
from typing import IO, Any, TypeVar, cast

from ..bundle.eid import decodeEID, encodeEID
from ..bundle.named import nameHeader
from ..bundle.writing import BundleFile, PrimaryBlock
from ..errors import ConfigurationError
from ..settings import forms
from .inputs import InputFile

T = TypeVar("T")
_DEFAULT_LIFETIME = "30d"
_LONGEST_EID = 1024


def flagType(parse: Callable[[str], T]) -> Callable[[str], T]:
    """Has argparse show why a value will not do."""

    def parseFlag(text: str) -> T:
        try:
            return parse(text)
        except ValueError as error:
            raise argparse.ArgumentTypeError(f"it cannot be {text!r}: {error}") from None

    return parseFlag


@flagType
def endpointID(text: str) -> str:
    if len(text) > _LONGEST_EID:
        raise ValueError(f"an endpoint ID has at most {_LONGEST_EID} characters")
    return decodeEID(encodeEID(text))


lifetime = flagType(lambda text: round(1000 * forms.lifetime(text)))


def addFlags(parser: Any, required: bool) -> None:
    eid = {"type": endpointID, "metavar": "EID", "required": required}
    parser.add_argument("--to", help="the destination, such as ipn:2.1 or dtn://rover/files", **eid)
    source = "the source" if required else "the source; default: our Node ID"
    parser.add_argument("--from", dest="source", help=source, **eid)
    parser.add_argument(
        "--lifetime",
        type=lifetime,
        metavar="TIME",
        help=f"after which agents delete the bundle; default: {_DEFAULT_LIFETIME}",
    )
    parser.add_argument(
        "--no-payload-crc", action="store_true", help="for DTNME, which drops a payload with one"
    )
    names = parser.add_mutually_exclusive_group()
    names.add_argument(
        "--with-name",
        action="store_true",
        help="carry the file's name, for tcpcl bundle extract or HDTN's bpreceivefile",
    )
    names.add_argument("--name", help="carry this name instead")


class Wrapping:
    """How one file becomes a bundle. Raises `ConfigurationError`."""

    def __init__(self, options: argparse.Namespace, payload: InputFile) -> None:
        self._options = options
        self._name: str | None = options.name
        if options.with_name:
            if payload.path == "-":
                raise ConfigurationError("standard input has no name: give one with --name")
            self._name = os.path.basename(payload.path)
        try:
            self._prefix(payload.size)
        except ValueError as error:
            raise ConfigurationError(f"cannot carry the name {self._name!r}: {error}") from None
        self._bundle: BundleFile | None = None

    def around(self, file: IO[bytes]) -> IO[bytes]:
        """The same bundle each time, until the file changes."""
        if not (self._bundle and self._bundle.reopen(file)):
            options = self._options
            expiry = options.lifetime or lifetime(_DEFAULT_LIFETIME)
            primary = PrimaryBlock(options.source, options.to, expiry)
            prefix = self._prefix(file.seek(0, os.SEEK_END))
            self._bundle = BundleFile(primary, prefix, file, not options.no_payload_crc)
        return cast(IO[bytes], self._bundle)

    def _prefix(self, size: int) -> bytes:
        return b"" if self._name is None else nameHeader(self._name, size)
