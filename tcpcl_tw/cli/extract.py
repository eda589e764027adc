"""`tcpcl bundle extract`: payloads, as files."""

import argparse
import os
import sys
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import dataclass, field
from pathlib import Path

from ..bundle.bpv7 import CONFIDENTIALITY
from ..bundle.model import Malformed
from ..bundle.named import NamedPiece, namedPiece
from ..bundle.reading import readBundle
from ..bundle.saving import chunksOf, safeParts, saveAs, saveIn
from ..bundle.writing import versionOf
from ..common.text import describeError
from ..errors import CLAError, ConfigurationError
from . import report
from .inputs import InputFile


@dataclass(frozen=True)
class _Piece:
    """Octets of a bundle that has passed its checks, and where in a file they belong."""

    bundle: InputFile
    version: tuple[int, ...]
    source: str
    start: int
    """Their offset in the bundle."""
    of: NamedPiece

    def chunks(self) -> Iterator[bytes]:
        with self.bundle.open() as file:
            yield from chunksOf(file, self.start, self.of.length)
            if versionOf(file) != self.version:
                raise OSError(f"{self.bundle.name} changed while it was being read")


@dataclass
class _File:
    """One to be written. HDTN's bpsendfile spreads a large one over several bundles."""

    name: str
    size: int
    pieces: list[_Piece] = field(default_factory=list)

    def checkWhole(self) -> None:
        reached = 0
        for piece in self.pieces:
            if piece.of.offset < reached:
                # The pieces of two files of one name and size cannot be told apart.
                raise CLAError(
                    f"{self.name} is in doubt: two bundles hold offset {piece.of.offset}"
                )
            if piece.of.offset > reached:
                break
            reached += piece.of.length
        if reached < self.size:
            raise CLAError(f"{self.name} is not whole: no bundle holds offset {reached}")

    def chunks(self) -> Iterator[bytes]:
        for piece in self.pieces:
            yield from piece.chunks()

    def removeBundles(self) -> None:
        for piece in self.pieces:
            try:
                os.unlink(piece.bundle.path)
            except OSError as error:
                why = describeError(error)
                raise CLAError(f"cannot remove {piece.bundle.name}: {why}") from None


def meansFolder(out: str) -> bool:
    return out.endswith("/") or os.path.isdir(out)


def run(options: argparse.Namespace) -> int:
    if options.remove and (options.out == "-" or any(map(_isStreamOrLink, options.files))):
        raise ConfigurationError("--remove needs plain files to read and to write")
    exitStatus, pieces = 0, []
    with ExitStack() as copies:
        for path in options.files:
            try:
                pieces.append(_examine(InputFile(path, copies), options.raw))
            except CLAError as error:
                report.warn(str(error))
                exitStatus = max(exitStatus, 2 if isinstance(error, ConfigurationError) else 1)
        files = _join(pieces)
        inFolder = meansFolder(options.out) or len(files) > 1 or bool(exitStatus)
        for file in files:
            try:
                file.checkWhole()
                if options.out == "-":
                    sys.stdout.buffer.writelines(file.chunks())
                else:
                    _save(file, Path(options.out), inFolder)
                if options.remove:
                    file.removeBundles()
            except CLAError as error:
                report.warn(str(error))
                exitStatus = max(exitStatus, 1)
    return exitStatus


def _isStreamOrLink(path: str) -> bool:
    special = os.path.exists(path) and not os.path.isfile(path)
    return path == "-" or special or os.path.islink(path)


def _examine(given: InputFile, raw: bool) -> _Piece:
    try:
        with given.open() as file:
            version, bundle = versionOf(file), readBundle(file)
    except Malformed as error:
        raise CLAError(f"{given.name}: it is not a valid bundle: {error}") from None
    except OSError as error:
        raise ConfigurationError(f"cannot read {given.name}: {describeError(error)}") from None
    if bundle.damage:
        raise CLAError(f"{given.name}: {bundle.damage}")
    if bundle.fragment and not raw:
        raise CLAError(f"{given.name}: it is a fragment; --raw writes its part of the payload")
    if bundle.version == 7 and any(block.type == CONFIDENTIALITY for block in bundle.blocks):
        report.warn(f"warning: {given.name} uses BPSec, so its payload may be encrypted")
    payload = bundle.payload
    piece = None if raw else namedPiece(bundle)
    if piece is None:
        stem = "standard-input" if given.path == "-" else Path(given.path).name
        name = f"{stem.removesuffix('.bundle')}.payload"
        piece = NamedPiece(name, payload.length, 0, payload.length)
    start = payload.offset + payload.length - piece.length
    return _Piece(given, version, bundle.source, start, piece)


def _join(pieces: list[_Piece]) -> list[_File]:
    files: dict[object, _File] = {}
    for place, piece in enumerate(pieces):
        name, size = piece.of.name, piece.of.fileSize
        key = place if piece.of.length == size else (piece.source, name, size)
        files.setdefault(key, _File(name, size)).pieces.append(piece)
    for file in files.values():
        file.pieces.sort(key=lambda piece: piece.of.offset)
    return list(files.values())


def _save(file: _File, out: Path, inFolder: bool) -> None:
    parts, new = safeParts(file.name) if inFolder else [], True
    try:
        if inFolder:
            out, new = saveIn(out, parts, file.chunks())
        else:
            saveAs(out, file.chunks())
    except OSError as error:
        raise CLAError(f"cannot write {out.joinpath(*parts)}: {describeError(error)}") from None
    report.tell(
        f"wrote {out}, {file.size} octets" if new else f"{out} is there already", sys.stdout
    )
