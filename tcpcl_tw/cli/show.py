"""`tcpcl bundle show`: what bundles hold."""

import argparse
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from typing import Any

from ..bundle.model import DTN_EPOCH, Block, Bundle, Malformed
from ..bundle.named import namedPiece
from ..bundle.reading import readBundle
from ..common.text import describeError
from . import report
from .inputs import nameOf, openInput


def run(options: argparse.Namespace) -> int:
    exitStatus, described = 0, []
    for path in options.files:
        facts: dict[str, Any] = {}
        try:
            with openInput(path) as file:
                bundle = readBundle(file)
        except Malformed as error:
            problem, exitStatus = f"it is not a valid bundle: {error}", max(exitStatus, 1)
        except OSError as error:
            problem, exitStatus = f"it cannot be read: {describeError(error)}", 2
        else:
            facts, problem = _facts(bundle), bundle.damage or ""
            exitStatus = max(exitStatus, int(bool(problem)))
        if options.json:
            described.append({"file": path, "problem": problem or None, **facts})
        elif facts:
            _print(nameOf(path), facts)
        if problem:
            report.warn(f"{nameOf(path)}: {problem}")
    if options.json:
        report.printJSON(described)
    return exitStatus


def _facts(bundle: Bundle) -> dict[str, Any]:
    created = expires = None
    if bundle.created:
        created, expires = _date(bundle.created), _date(bundle.created + bundle.lifetime)
    fragment = carried = None
    if bundle.fragment:
        offset, total = bundle.fragment
        fragment = {"offset": offset, "length": bundle.payload.length, "total": total}
    if piece := namedPiece(bundle):
        carried = {"offset": piece.offset, "length": piece.length, "total": piece.fileSize}
    return {
        "version": bundle.version,
        "source": bundle.source,
        "destination": bundle.destination,
        "report_to": bundle.reportTo,
        "custodian": bundle.custodian,
        "creation_time": bundle.created,
        "sequence": bundle.sequence,
        "lifetime": bundle.lifetime,
        "created": created and created.isoformat(timespec="milliseconds"),
        "expires": expires and expires.isoformat(timespec="milliseconds"),
        "expired": expires and expires < datetime.now(UTC),
        "flags": list(bundle.flags),
        "fragment": fragment,
        "payload_length": bundle.payload.length,
        "name": piece and piece.name,
        "piece": carried,
        "blocks": list(map(_blockFacts, bundle.blocks)),
    }


def _blockFacts(block: Block) -> dict[str, Any]:
    return {
        "kind": block.name,
        "type": block.type,
        "number": block.number,
        "length": block.length,
        "flags": list(block.flags),
        "value": block.value,
        "crc": block.crc,
        "crc_ok": block.intact if block.crc else None,
    }


def _date(dtnTime: int) -> datetime | None:
    with suppress(OverflowError):
        return DTN_EPOCH + timedelta(milliseconds=dtnTime)
    return None


def _print(name: str, facts: dict[str, Any]) -> None:
    created, expires = (facts[key] or "after the year 9999" for key in ("created", "expires"))
    if not facts["creation_time"]:
        created, expires = "by a node without a clock", f"at the age of {facts['lifetime']} ms"
    piece = facts["piece"]
    rows = {
        "source": facts["source"],
        "destination": facts["destination"],
        "report to": facts["report_to"],
        "custodian": facts["custodian"],
        "created": f"{created}, sequence number {facts['sequence']}",
        "expired" if facts["expired"] else "expires": expires,
        "flags": facts["flags"] or "none",
        "fragment": facts["fragment"] and _describeRange(**facts["fragment"]),
        "file name": facts["name"],
        "file contents": piece and _describeRange(**piece),
    }
    for place, block in enumerate(facts["blocks"]):
        number = place if block["number"] is None else block["number"]
        crc = (
            f"{block['crc']} {'good' if block['crc_ok'] else 'WRONG'}" if block["crc"] else "no CRC"
        )
        words = [block["kind"], block["value"], f"{block['length']} octets", crc, *block["flags"]]
        rows[f"block {number} "] = [word for word in words if word]
    report.printRows(f"{name}: a bundle of version {facts['version']}", rows)


def _describeRange(offset: int, length: int, total: int) -> str:
    if length == total:
        return f"all {total} octets"
    return f"{length} of {total} octets, from offset {offset}"
