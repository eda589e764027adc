"""The one table of settings. Flags, files, mappings, overrides and the reference come from it."""

import difflib
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, fields, replace
from enum import Flag, auto
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

from ..common.text import printable
from ..common.tracefile import TraceSwitch
from ..errors import ConfigurationError
from ..interfaces import ICLASession
from ..values import ExtensionItem
from . import forms as q
from .windows import Window, window

T = TypeVar("T")
Overrides = Mapping[str, Any] | None
Deciders = Mapping[int, Callable[[ICLASession, ExtensionItem], bool]]

DIALECT_NAMES = ("v4", "v3", "v4-draft13", "v4-draft02", "v2")


class Place(Flag):
    """Where a setting may stand. One that stands for the node is the default of the others."""

    NODE = auto()
    LISTENER = auto()
    PEER = auto()
    ANY = NODE | LISTENER | PEER
    INBOUND = NODE | LISTENER
    OUTBOUND = NODE | PEER


class User(Flag):
    """Who can set it: a program through a CLA, an operator through the daemon, or both."""

    PROGRAM = auto()
    OPERATOR = auto()
    BOTH = PROGRAM | OPERATOR


@dataclass(frozen=True)
class Setting:
    name: str
    parse: Callable[[object], Any]
    default: str | None
    form: str
    """How a value is shown in help. A switch has none, and one that repeats ends in dots."""
    help: str
    place: Place
    user: User

    @property
    def repeats(self) -> bool:
        return self.form.endswith("...")

    def parseDefault(self) -> Any:
        """Anew each time, since a relative path depends on the working folder."""
        if self.repeats:
            return self.parse((self.default or "").split())
        return None if self.default is None else self.parse(self.default)


def _row(
    name: str,
    parse: Callable[[object], T],
    default: str | None,
    form: str,
    help: str,
    place: Place = Place.ANY,
    user: User = User.BOTH,
) -> T:
    setting = Setting(name, parse, default, form, help, place, user)
    row: T = field(default_factory=setting.parseDefault, metadata={"setting": setting})
    return row


def _hostName(value: object) -> str:
    name = q.text(value)
    try:
        name.encode("idna")
    except UnicodeError:
        raise ValueError("it is no host name") from None
    return name


class AgentChoice(NamedTuple):
    name: str
    argument: str | None

    def __str__(self) -> str:
        return f"{self.name}={self.argument}" if self.argument else self.name


def _agent(value: object) -> AgentChoice:
    name, _, argument = q.text(value).partition("=")
    if not name[:1].isalnum() or "/" in name:
        raise ValueError("write it like NAME or NAME=ARGUMENT")
    return AgentChoice(name, argument or None)


def _choice(name: str, words: str, default: str | None, help: str, *where: Any) -> Any:
    return _row(name, q.choice(*words.split("|")), default, words, help, *where)


@dataclass(frozen=True)
class Settings:
    """A value for every setting."""

    # fmt: off
    nodeID: str | None = _row(
        "node-id", q.nodeID, None, "ID",
        "Our Node ID. If it is not set, we take the first one in our certificate.")
    expect: str | None = _row(
        "expect", q.nodeID, None, "ID",
        "The Node ID that the peer must have. Any other ends the session before a bundle moves.")
    dialects: tuple[str, ...] = _row(
        "dialect", q.several(q.choice(*DIALECT_NAMES)), "v4 v3", "NAME...",
        f"What to speak, best first, of {', '.join(DIALECT_NAMES)}.")
    keepalive: int = _row(
        "keepalive", q.interval, "30s", "TIME",
        "The keepalive interval that we offer, or 0 for none. A session ends when the peer has "
        "been silent for twice the agreed interval.")
    minKeepalive: int = _row(
        "min-keepalive", q.interval, "0", "TIME",
        "Turn a peer away if the agreed keepalive interval would be shorter than this, or off.")
    segmentMRU: int = _row(
        "segment-mru", q.octets(1), "16MiB", "SIZE",
        "The largest segment that we take, in the dialects that announce it.")
    segmentSize: int | None = _row(
        "segment-size", q.octets(1, 2**24), None, "SIZE",
        "Send segments of this size, within the peer's MRU. If it is not set, the size follows "
        "the speed of the link.")
    transferMRU: int = _row(
        "transfer-mru", q.octets(1), "16GiB", "SIZE", "The largest bundle that we take.")
    acks: str = _choice(
        "acks", "on|off|required", "on",
        "Whether to ask for acks in v3 and v2. With required, a session that has none is ended.")
    refusal: bool = _row("refusal", q.switch, "true", "", "Offer bundle refusal in v3.")
    lengthMessages: bool = _row(
        "length-messages", q.switch, "false", "", "Ask a v3 peer to announce each bundle's length.")
    partialAcks: int = _row(
        "partial-acks", q.octets(0, 2**32 - 1), "64KiB", "SIZE",
        "How often to acknowledge inside a v2 bundle, or 0 to do so only at its end.")
    resume: bool = _row(
        "resume", q.switch, "true", "",
        "Offer a v4 peer to resume broken transfers, and to drop a bundle that comes again.")
    receive: bool = _row(
        "receive", q.switch, "false", "",
        "In v2, dial in order to receive instead of to send.", Place.OUTBOUND)

    cert: Path | None = _row(
        "cert", q.path, None, "FILE", "Our certificate, with any intermediate CAs.")
    key: Path | None = _row(
        "key", q.path, None, "FILE", "Our private key, unless it is in the certificate's file.")
    keyPassphraseFile: Path | None = _row(
        "key-passphrase-file", q.path, None, "FILE",
        "A file whose first line is the passphrase of an encrypted key or a PKCS #12 file.")
    ca: tuple[Path, ...] = _row(
        "ca", q.several(q.path), None, "FILE...",
        "The CAs to trust. We trust no others, not even the system's.")
    crl: tuple[Path, ...] = _row(
        "crl", q.several(q.path), None, "FILE...",
        "Revocation lists. If any is given, every CA in a peer's chain needs a current one.")
    tls: str | None = _choice(
        "tls", "required|optional|off|implicit", None,
        "Whether sessions use TLS. The default is required if cert or ca is set, and off "
        "otherwise. With implicit, TLS begins at the first octet.")
    authenticate: str = _choice(
        "authenticate", "node|node-only|host|both|chain|none", "node",
        "What the peer's certificate must prove. With node-only, its host names and addresses "
        "are ignored. With none, TLS only encrypts.")
    clientCert: str = _choice(
        "client-cert", "required|optional", "required",
        "Whether a caller needs a certificate. One that has none counts as unauthenticated.",
        Place.INBOUND)
    tlsMinimum: str | None = _choice(
        "tls-minimum", "1.3|1.2", None,
        "The oldest version of TLS that we accept. The default is 1.3, and 1.2 for the v4 drafts.")
    nodeIDForm: str = _choice(
        "node-id-form", "both|othername|uri", "both",
        "Which kinds of subjectAltName can prove a Node ID.")
    keyPurpose: str | None = _choice(
        "key-purpose", "bundle|tls", None,
        "If a certificate lists key purposes, it must list bundleSecurity. With tls, which is the "
        "default for the two v4 drafts, serverAuth or clientAuth will do as well.")
    serverName: str | None = _row(
        "server-name", _hostName, None, "HOST",
        "The host name to use for SNI and to check, if it is not the one that we dial.",
        Place.OUTBOUND)

    connectTimeout: float = _row(
        "connect-timeout", q.deadline, "30s", "TIME",
        "How long it may take to look up a name and connect.", Place.OUTBOUND)
    handshakeTimeout: float = _row(
        "handshake-timeout", q.deadline, "20s", "TIME",
        "How long a new connection may take to become an established session.")
    stallTimeout: float = _row(
        "stall-timeout", q.duration, "10m", "TIME",
        "How long running transfers may go without any progress, or 0 for no limit.")
    idleTimeout: float = _row(
        "idle-timeout", q.duration, "0", "TIME",
        "End a session that has had no transfer for this long. With 0, it stays open.")
    endTimeout: float = _row(
        "end-timeout", q.deadline, "30s", "TIME",
        "How long running transfers may take to finish once a session is ending, as after SIGTERM.")
    closeTimeout: float = _row(
        "close-timeout", q.deadline, "5s", "TIME",
        "How long to wait for the answer to our SESS_TERM or SHUTDOWN, and then again for the "
        "connection to close.")
    redialMin: float = _row(
        "redial-min", q.deadline, "1s", "TIME",
        "The first wait before we dial again. It doubles with each failure.", Place.OUTBOUND)
    redialMax: float = _row(
        "redial-max", q.deadline, "60s", "TIME",
        "The longest wait before we dial again.", Place.OUTBOUND)
    obeyNever: bool = _row(
        "obey-never", q.switch, "false", "",
        "Stop dialling a peer that sends a reconnect delay of 0, instead of waiting redial-max.",
        Place.OUTBOUND)
    dialectMemory: float = _row(
        "dialect-memory", q.duration, "1h", "TIME",
        "After a fallback, how long to begin with the dialect that worked. Then we try the best "
        "one again.", Place.OUTBOUND)
    onDemand: bool = _row(
        "on-demand", q.switch, "false", "",
        "Dial only when there is something to send.", Place.OUTBOUND)
    sessions: int = _row(
        "sessions", q.count, "1", "N", "How many sessions to keep open to a peer.", Place.OUTBOUND)
    rateLimit: float = _row(
        "rate-limit", q.rate, "0", "RATE",
        "The most bundle data to send a second, over all sessions of one peer or listener; "
        "0 for no limit.")
    proxyProtocol: bool = _row(
        "proxy-protocol", q.switch, "false", "",
        "Expect each connection to begin with a PROXY header of version 1 or 2, and believe it.",
        Place.INBOUND)
    trace: Path | TraceSwitch | None = _row(
        "trace", q.trace, None, "FILE",
        "Write a line for each message to this file, or with - to standard error.")

    maxSessions: int = _row(
        "max-sessions", q.count, "16384", "N",
        "The most sessions of one convergence layer. Further callers are answered Busy.",
        Place.NODE)
    maxSessionsPerAddress: int = _row(
        "max-sessions-per-address", q.count, "1024", "N",
        "The most sessions from one IP address. Further ones are answered Busy.", Place.INBOUND)
    maxHandshakes: int = _row(
        "max-handshakes", q.count, "2048", "N",
        "The most callers whose sessions are not established yet. Further ones are answered Busy.",
        Place.NODE)
    maxExtensionOctets: int = _row(
        "max-extension-octets", q.octets(13, 2**24), "128KiB", "SIZE",
        "The longest list of extension items. A longer one ends the session.")
    maxNodeIDLength: int = _row(
        "max-node-id-length", q.octets(1, 0xFFFF), "1024", "SIZE",
        "The longest Node ID of a peer. A longer one ends the session.")
    maxOwedAcks: int = _row(
        "max-owed-acks", q.count, "262144", "N",
        "The most acks and refusals that may wait to be written. More end the session.")
    maxPendingReceptions: int = _row(
        "max-pending-receptions", q.count, "2048", "N",
        "How many whole bundles of a session may wait for the agent. Then we stop reading.")
    maxPendingOctets: int = _row(
        "max-pending-octets", q.octets(1), "32MiB", "SIZE",
        "How large those bundles may be together. Then we stop reading.")
    logLimit: int = _row(
        "log-limit", q.count, "60", "N",
        "The most lines a minute that are logged about the sessions of one address. All addresses "
        "together get twenty times as many.", Place.NODE)

    spool: Path = _row(
        "spool", q.path, "./spool", "DIR",
        "The folder that holds the inbox and the outboxes.", Place.NODE, User.OPERATOR)
    spoolQuota: int = _row(
        "spool-quota", q.octets(0), "0", "SIZE",
        "The most that arrivals may fill the inbox with, and each outbox that is forwarded to; "
        "0 for no quota.", Place.NODE, User.OPERATOR)
    whenFull: str = _choice(
        "when-full", "auto|refuse|wait", "auto",
        "What to do with a bundle that has no room. Auto holds the sender back, unless it is known "
        "to keep a refused bundle. A session without refusals always waits.",
        Place.ANY, User.OPERATOR)
    partialMaxAge: float = _row(
        "partial-max-age", q.duration, "7d", "TIME",
        "How long the octets of a broken transfer are kept for it to resume; 0 keeps none.",
        Place.NODE, User.OPERATOR)
    settle: float = _row(
        "settle", q.duration, "1s", "TIME",
        "How long a file must lie unchanged in an outbox before it goes, unless it was renamed "
        "into it.", Place.OUTBOUND, User.OPERATOR)
    urgent: tuple[str, ...] = _row(
        "urgent", q.several(q.text), None, "PATTERN...",
        "Files whose names match, as in the shell, go ahead of all others.",
        Place.OUTBOUND, User.OPERATOR)
    outboxIgnore: tuple[str, ...] = _row(
        "outbox-ignore", q.several(q.text), None, "PATTERN...",
        "Files whose names match are not sent, like those that common upload tools leave.",
        Place.OUTBOUND, User.OPERATOR)
    windows: tuple[Window, ...] = _row(
        "window", q.several(window), None, "WINDOW...",
        "When the peer is reachable: HH:MM-HH:MM each day in UTC, or START/END in ISO 8601. "
        "Either may end in @RATE.", Place.PEER, User.OPERATOR)
    contactPlan: Path | None = _row(
        "contact-plan", q.path, None, "FILE",
        "A file of windows and rates, in the form of ION or of HDTN.",
        Place.OUTBOUND, User.OPERATOR)
    dailyBudget: int | None = _row(
        "daily-budget", q.octets(0, 2**63 - 1), None, "SIZE",
        "The most octets that may cross the link in a UTC day, both ways together.",
        Place.PEER, User.OPERATOR)
    urgentPastBudget: bool = _row(
        "urgent-past-budget", q.switch, "false", "",
        "Send urgent files even when the daily budget is spent.", Place.PEER, User.OPERATOR)
    backupFor: str | None = _row(
        "backup-for", q.text, None, "PEER",
        "This is a second link to that peer. It has no outbox, and carries that peer's bundles "
        "while the first link cannot.", Place.PEER, User.OPERATOR)
    trustUnauthenticated: bool = _row(
        "trust-unauthenticated", q.switch, "false", "",
        "Let a caller that merely claims a peer's expected Node ID collect that peer's outbox.",
        Place.ANY, User.OPERATOR)
    cla: str = _row(
        "cla", q.text, "tcpcl", "NAME",
        "The convergence layer: tcpcl, mtcp, stcp or another installed one.",
        Place.ANY, User.OPERATOR)
    forward: str | None = _row(
        "forward", q.text, None, "PEER",
        "Put what arrives here in that peer's outbox instead of the inbox.",
        Place.LISTENER | Place.PEER, User.OPERATOR)
    collect: str | None = _row(
        "collect", q.text, None, "PEER",
        "Send that peer's outbox to every caller that this listener lets in. A v2 caller needs "
        "this, since it has no Node ID.", Place.LISTENER, User.OPERATOR)
    agent: AgentChoice = _row(
        "agent", _agent, "spool", "AGENT",
        "What sessions are joined to: spool, hardy=HOST:PORT, dtn7=HOST:PORT, ion, or another "
        "installed agent as NAME[=ARGUMENT].", Place.NODE, User.OPERATOR)
    viaSpool: bool = _row(
        "via-spool", q.switch, "false", "",
        "Take the agent's bundles for a peer into that peer's outbox, and send them from there.",
        Place.OUTBOUND, User.OPERATOR)
    onArrival: tuple[str, ...] | None = _row(
        "on-arrival", q.command, None, "COMMAND",
        "Run this for each new file in the inbox, with the file's path as its last argument. No "
        "shell is used.", Place.NODE, User.OPERATOR)
    onArrivalJobs: int = _row(
        "on-arrival-jobs", q.count, "4", "N",
        "How many commands of on-arrival may run at once. With 1, bundles are dealt with in the "
        "order of arrival.", Place.NODE, User.OPERATOR)
    onArrivalBatch: int = _row(
        "on-arrival-batch", q.count, "1", "N",
        "The most paths that one command of on-arrival gets. It never waits for more to arrive.",
        Place.NODE, User.OPERATOR)
    onArrivalTimeout: float = _row(
        "on-arrival-timeout", q.duration, "0", "TIME",
        "How long a command of on-arrival may run before it is ended; 0 for no limit.",
        Place.NODE, User.OPERATOR)
    logFormat: str = _choice(
        "log-format", "text|json", "text",
        "Write the log as text, or as one JSON object a line.", Place.NODE, User.OPERATOR)
    logLevel: str = _choice(
        "log-level", "debug|info|warn|error", "info",
        "The least important lines that are logged.", Place.NODE, User.OPERATOR)
    metrics: str | None = _row(
        "metrics", q.text, None, "ADDRESS",
        "Serve Prometheus metrics and a health check here.", Place.NODE, User.OPERATOR)

    label: str | None = _row(
        "label", q.text, None, "TEXT",
        "The label that sessions carry, by which a program tells its listeners and peers apart.",
        Place.ANY, User.PROGRAM)
    reactiveFragmentation: bool = _row(
        "reactive-fragmentation", q.switch, "false", "",
        "Promise a v3 or v2 peer that the agent keeps the part of a bundle that it received.",
        Place.ANY, User.PROGRAM)
    sessionItems: tuple[ExtensionItem, ...] = _row(
        "session-items", q.several(q.item), None, "ITEM...",
        "Session extension items to send.", Place.ANY, User.PROGRAM)
    sessionExtensions: Deciders | None = _row(
        "session-extensions", q.deciders, None, "MAPPING",
        "The session item types that we know, each with a function that accepts an item or not.",
        Place.ANY, User.PROGRAM)
    transferExtensions: Deciders | None = _row(
        "transfer-extensions", q.deciders, None, "MAPPING",
        "The same for transfer item types.", Place.ANY, User.PROGRAM)
    # fmt: on

    @property
    def tlsMode(self) -> str:
        return self.tls or ("required" if self.cert or self.ca else "off")

    def overridden(self, given: Overrides, place: Place, user: User) -> "Settings":
        """These settings with the given ones on top. None stands for a setting's default."""
        changes = {}
        for name, value in (given or {}).items():
            setting, attribute = lookUp(name, place, user), ATTRIBUTES[name]
            try:
                changes[attribute] = (
                    setting.parseDefault() if value is None else setting.parse(value)
                )
            except ValueError as error:
                shown = printable(repr(value), 300)
                raise ConfigurationError(f"{name} cannot be {shown}: {error}") from None
        if "cert" in changes:
            # The key that belongs to the other certificate cannot fit this one.
            changes = {"key": None} | changes
        return replace(self, **changes)


TABLE: dict[str, Setting] = {
    row.metadata["setting"].name: row.metadata["setting"] for row in fields(Settings)
}
ATTRIBUTES = dict(zip(TABLE, (row.name for row in fields(Settings)), strict=True))
HEADINGS = {
    "node-id": "Sessions",
    "cert": "TLS",
    "connect-timeout": "Links",
    "max-sessions": "Limits",
    "spool": "For the daemon only",
    "label": "For programs only",
}
"""The groups of the reference and of `--help`, each by its first setting."""


def lookUp(name: str, place: Place, user: User) -> Setting:
    setting = TABLE.get(name)
    if setting is None:
        raise unknown("setting", name, (s.name for s in TABLE.values() if s.user & user))
    if not setting.user & user:
        owner = "the daemon" if setting.user is User.OPERATOR else "programs that use the API"
        raise ConfigurationError(f"{name} is a setting for {owner} only")
    if not setting.place & place:
        raise ConfigurationError(f"{name} is a setting of {describePlace(setting.place)} only")
    return setting


def describePlace(place: Place) -> str:
    words = {Place.NODE: "the node", Place.LISTENER: "a listener", Place.PEER: "a peer"}
    return " or ".join(words[one] for one in place)


def unknown(kind: str, name: object, known: Iterable[str]) -> ConfigurationError:
    """The error for a name that is not known, with the nearest one that is."""
    nearest = difflib.get_close_matches(str(name).lower(), list(known), 1)
    hint = f"; did you mean {nearest[0]}?" if nearest else ""
    return ConfigurationError(f"unknown {kind} {name!r}{hint}")
