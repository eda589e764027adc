"""`tcpcl conform`: test a node against the specification of its dialect."""

import argparse
import random
import sys
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, cast

from twisted.internet.error import CannotListenError

from ..bundle.eid import encodeEID
from ..cla.address import destination, listeningEndpoint
from ..common.clock import monotonicClock
from ..common.text import describeError
from ..conformance import page, reports
from ..conformance.calls import Calls, Incoming, Outgoing
from ..conformance.cases import CASES
from ..conformance.dialects import BY_NAME, Dialect
from ..conformance.findings import Report, Result, Verdict
from ..conformance.messages import Offer
from ..conformance.options import Options
from ..conformance.runner import Unreachable, examine
from ..conformance.untestable import UNTESTABLE
from ..errors import CLAError, ConfigurationError
from ..security import issue
from ..security.claims import Claims
from ..security.files import readIdentity
from ..security.formats import readCertificates
from ..settings import forms
from ..settings.flags import givenSettings
from ..settings.table import TABLE, Place, Settings, User, unknown
from . import dialling, report

_DESCRIPTION = """\
Test a node against the specification of its dialect.

Use it only on a node that you may break. It sends what no good peer would, so a fragile node may
crash. It also acknowledges and discards every bundle that the node sends it."""
_EXAMPLES = """\
It tests the first --dialect that the node speaks. With the key of --ca, it issues certificates of
its own, good and bad. With --listen, --connect-timeout is the wait for each call, by default 90s.
The exit status is 0 without failures, 1 with any, and 2 for a wrong flag or a node out of reach.

examples:
  tcpcl conform 127.0.0.1:4556
  tcpcl conform --listen 127.0.0.1:4556 --node-id ipn:9.0 --dialect v3
  tcpcl conform --ca ca.crt --html report.html 127.0.0.1:4556
  tcpcl conform --only 5.2.3 --only wrong-magic 127.0.0.1:4556
  tcpcl conform --list
"""
_SETTINGS = (
    "node-id expect dialect keepalive segment-mru transfer-mru cert key key-passphrase-file ca tls "
    "server-name connect-timeout"
)
_WAIT_FOR_A_CALL = 90
"""Longer than the longest back-off that RFC 9174 recommends."""


def addTo(commands: Any) -> None:
    parser = commands.add_parser(
        "conform",
        help="test a node against the specification",
        usage="tcpcl conform [options] ADDRESS | --listen ADDRESS | --list",
        description=_DESCRIPTION,
        epilog=_EXAMPLES,
    )
    add = parser.add_argument
    file: dict[str, Any] = {"type": Path, "metavar": "FILE"}
    add("address", nargs="?", metavar="ADDRESS", help="of a node that listens")
    add("--listen", metavar="ADDRESS", help="test a node that dials this address again and again")
    add("--list", action="store_true", help="show the cases, and what cannot be tested")
    add("--only", action="append", default=[], metavar="CASE", help="or a section; repeats")
    add("--skip", action="append", default=[], metavar="CASE", help="or a section; repeats")
    add("--strict", action="store_true", help="a broken SHOULD fails too")
    add("--timeout", default="5s", metavar="TIME", help="the wait for an answer; default 5s")
    add("--to", metavar="EID", help="where our bundles go; default: service 4556 of the node")
    add("--ca-key", help="default: the first --ca with the ending .key, if that exists", **file)
    add("--json", action="store_true", help="print JSON")
    add("--junit", help="also write JUnit XML", **file)
    add("--html", help="also write a page with every trace", **file)
    parser.addSettings(TABLE[name] for name in _SETTINGS.split())
    parser.set_defaults(run=_run)


def _run(flags: argparse.Namespace) -> int:
    settings = Settings().overridden(givenSettings(flags), Place.ANY, User.BOTH)
    dialects = [BY_NAME[name] for name in settings.dialects]
    _checkCases(flags.only + flags.skip, dialects)
    if flags.list:
        return _list(flags, dialects)
    if bool(flags.address) == bool(flags.listen):
        raise ConfigurationError("give either ADDRESS or --listen (see tcpcl conform --help)")
    dialects = _withTheCases(flags.only, dialects, nodeCalls=bool(flags.listen))
    options = _options(flags, settings)
    for path in filter(None, (flags.junit, flags.html)):
        _write(path, "", mode="a")
    try:
        return dialling.run(partial(_test, flags, settings, dialects, options))
    except Unreachable as problem:
        report.warn(str(problem))
        return 2


def _checkCases(words: list[str], dialects: list[Dialect]) -> None:
    cases = [(case, one) for one in dialects for case in CASES if one in case.levels]
    for word in words:
        if not any(case.matches(word, dialect) for case, dialect in cases):
            raise unknown("case", word, (case.title for case, _ in cases))


def _withTheCases(words: list[str], dialects: list[Dialect], nodeCalls: bool) -> list[Dialect]:
    """In any other, a run would pass without having tested what was asked for."""
    cases = [case for case in CASES if case.role.includes(nodeCalls)]
    for word in words:
        dialects = [
            one
            for one in dialects
            if any(one in case.levels and case.matches(word, one) for case in cases)
        ]
    if not dialects:
        role = "calls" if nodeCalls else "listens"
        raise ConfigurationError(f"no dialect has {' and '.join(words)} for a node that {role}")
    return dialects


def _options(flags: argparse.Namespace, settings: Settings) -> Options:
    try:
        patience = forms.deadline(flags.timeout)
    except ValueError as error:
        raise ConfigurationError(f"--timeout cannot be {flags.timeout!r}: {error}") from None
    try:
        encodeEID(flags.to or "dtn:none")
    except ValueError as error:
        raise ConfigurationError(f"--to cannot be {flags.to!r}: {error}") from None
    passphrase, identity, ca = settings.keyPassphraseFile, None, None
    # HDTN takes none but an ipn one. A daemon chooses from the numbers below these.
    nodeID = f"ipn:{random.randrange(12288, 16384)}.0"
    if settings.cert:
        own, issuers, key = readIdentity(settings.cert, settings.key or settings.cert, passphrase)
        identity = issue.Identity(own, cast(Any, key), issuers)
        nodeID = next(iter(Claims.of(own).nodeIDs()), nodeID)
    if settings.ca and (flags.ca_key or not identity or issue.keyBeside(settings.ca[0]).exists()):
        ca = issue.readCA(settings.ca[0], flags.ca_key, passphrase)
    tls = settings.tls or ("optional" if identity or ca else "off")
    if (tls != "off" or flags.ca_key) and not (identity or ca):
        raise ConfigurationError("TLS takes --ca, with its key, or --cert")
    offer = Offer(settings.nodeID or nodeID, settings.keepalive, settings.segmentMRU)
    if "transfer-mru" in flags:
        offer = replace(offer, transferMRU=settings.transferMRU)
    return Options(
        offer,
        patience,
        strict=flags.strict,
        only=flags.only,
        skip=flags.skip,
        expect=settings.expect,
        destination=flags.to,
        tls=tls,
        identity=identity,
        ca=ca,
        trusted=tuple(one for path in settings.ca for one in readCertificates(path, passphrase)),
        serverName=settings.serverName,
    )


async def _test(
    flags: argparse.Namespace,
    settings: Settings,
    dialects: list[Dialect],
    options: Options,
    reactor: Any,
) -> int:
    clock = monotonicClock(reactor)
    calls: Calls
    if flags.listen:
        wait = settings.connectTimeout if "connect-timeout" in flags else _WAIT_FOR_A_CALL
        calls = incoming = Incoming(clock, wait)
        try:
            await listeningEndpoint(reactor, flags.listen).listen(incoming.factory)
        except (CannotListenError, CLAError, OSError) as error:
            cause = describeError(getattr(error, "socketError", error))
            raise Unreachable(f"cannot listen on {flags.listen}: {cause}") from None
        report.warn(f"waiting for the node to call {flags.listen}")
    else:
        target = destination(reactor, flags.address, settings.connectTimeout)
        calls = Outgoing(clock, target.endpoint, settings.connectTimeout)
        options = replace(options, serverName=options.serverName or target.hostName)

    def show(result: Result) -> None:
        if not flags.json:
            report.tell(reports.line(result), sys.stdout)

    address = flags.listen or flags.address
    found = await examine(clock, calls, address, dialects, options, show)
    _publish(flags, found)
    return 1 if found.count(Verdict.FAIL) else 0


def _publish(flags: argparse.Namespace, found: Report) -> None:
    for path, render in ((flags.junit, reports.asJUnit), (flags.html, page.asHTML)):
        if path:
            _write(path, render(found))
    if flags.json:
        report.printJSON(reports.asJSON(found))
    else:
        for line in reports.summary(found):
            report.tell(line, sys.stdout)


def _write(path: Path, text: str, mode: str = "w") -> None:
    try:
        with path.open(mode, encoding="utf-8", errors="backslashreplace") as file:
            file.write(text)
    except OSError as error:
        raise ConfigurationError(f"cannot write {path}: {describeError(error)}") from None


def _list(flags: argparse.Namespace, dialects: list[Dialect]) -> int:
    listed = [_catalogue(dialect, flags) for dialect in dialects]
    if flags.json:
        report.printJSON(listed)
        return 0
    for one in listed:
        print(f"{one['dialect']}: {one['specification']}\n")
        for case in one["cases"]:
            role = "" if case["role"] == "either" else f", for a {case['role']}"
            print(f"{case['name']} ({case['level']}{role})\n    {case['required']}")
        print("\nThese cannot be tested from outside:\n")
        for row in one["untestable"]:
            print(f"{row['section']:<8}{row['required']}\n{'':8}{row['why']}")
        print()
    return 0


def _catalogue(dialect: Dialect, flags: argparse.Namespace) -> dict[str, Any]:
    cases = [case for case in CASES if dialect in case.levels]
    cases.sort(key=lambda case: case.topic.section(dialect).split("."))
    return {
        "dialect": dialect.name,
        "specification": dialect.specification,
        "cases": [
            {
                "name": case.name(dialect),
                "level": case.levels[dialect].value,
                "role": case.role.name.lower(),
                "required": case.required,
            }
            for case in cases
            if case.isChosen(dialect, flags.only, flags.skip)
        ],
        "untestable": [
            {"section": row.topic.section(dialect), "required": row.required, "why": row.why}
            for row in UNTESTABLE
            if dialect in row.dialects
        ],
    }
