"""Reads the contact plans of ION and of HDTN."""

import difflib
import json
import re
from collections import defaultdict
from contextlib import suppress
from dataclasses import replace
from datetime import UTC, datetime
from functools import lru_cache

from ..errors import ConfigurationError
from ..nodeid import normalise
from .windows import LATEST, Window

Contacts = dict[tuple[str | None, str | None], list[Window]]
"""By the normalised Node IDs of the sender and the receiver."""

_SINCE_1970 = 10**9
"""A flag tells HDTN whether times count from 1970. We go by their size: this one is in 2001."""
_ION_FORMS = {
    "a": "a contact START STOP FROM TO RATE",
    "c": "c contact START FROM TO RATE",
    "d": "d contact START FROM TO",
}


def parseContactPlan(text: str, reference: float) -> Contacts:
    """Relative times count from `reference`. Raises `ConfigurationError`."""
    if not text.strip():
        raise ConfigurationError("the file is empty")
    isJSON = text.lstrip().startswith(("{", "["))
    return _parseHDTN(text, reference) if isJSON else _parseION(text, reference)


def _parseION(text: str, reference: float) -> Contacts:
    """The file may hold the commands of all of ION's admin programs, each of one character."""
    contacts: Contacts = defaultdict(list)
    for number, line in enumerate(text.split("\n"), 1):
        try:
            match line.partition("#")[0].split():
                case ["@", *time]:
                    reference = _ionTime(" ".join(time), reference)
                case [command, "contact", *words] if command[0] in _ION_FORMS:
                    _applyION(contacts, command[0], words, reference)
                case [command, *_] if len(command) > 1:
                    raise ValueError("it is no command of ION's")
                case ["a", noun, *_] if difflib.get_close_matches(
                    noun.lower(), ["contact"], 1, 0.8
                ):
                    raise ValueError(f"write it like {_ION_FORMS['a']}")
        except ValueError as error:
            raise ConfigurationError(f"line {number}: {error}: {line.strip()[:200]!a}") from None
    return dict(contacts)


def _applyION(contacts: Contacts, command: str, words: list[str], reference: float) -> None:
    match command, words:
        case ("a", ["-1", *_] | [_, "0", *_]) | ("d", ["-1" | "0", *_]):
            pass  # These register a node or suppose a contact, and name no time.
        case "a", [first, last, sender, receiver, rate, *confidence] if len(confidence) < 2:
            start, end = _ionTime(first, reference), _ionTime(last, reference)
            window, pair = Window(start, end, _number(rate, "the rate")), _pair(sender, receiver)
            if start < end:
                contacts[pair].append(window)
            elif first.startswith("+") == last.startswith("+"):
                raise ValueError("it must end after it starts")
        case "c", [first, sender, receiver, rate, *confidence] if len(confidence) < 2:
            start, pair = _ionTime(first, reference), _pair(sender, receiver)
            perSecond = _number(rate, "the rate")
            contacts[pair] = [
                replace(one, rate=perSecond) if one.start == start else one
                for one in contacts[pair]
            ]
        case "d", ["*", sender, receiver]:
            contacts[_pair(sender, receiver)] = []
        case "d", [first, sender, receiver]:
            start, pair = _ionTime(first, reference), _pair(sender, receiver)
            contacts[pair] = [one for one in contacts[pair] if one.start != start]
        case _:
            raise ValueError(f"write it like {_ION_FORMS[command]}")


def _ionTime(word: str, reference: float) -> float:
    if word.startswith("+") or word == "0":
        return min(reference + _number(word.removeprefix("+"), "a time"), LATEST)
    try:
        return datetime.strptime(word, "%Y/%m/%d-%H:%M:%S").replace(tzinfo=UTC).timestamp()
    except ValueError:
        raise ValueError("write a time like +60 or 2030/01/31-06:00:00") from None


def _parseHDTN(text: str, reference: float) -> Contacts:
    try:
        document = json.loads(text, parse_int=str, parse_float=str)
    except json.JSONDecodeError as error:
        raise ConfigurationError(f"line {error.lineno}: {error.msg}") from None
    except RecursionError:
        raise ConfigurationError("it is nested too deeply") from None
    entries = document.get("contacts") if isinstance(document, dict) else None
    if not isinstance(entries, list):
        raise ConfigurationError('it has no list of "contacts"')
    contacts: Contacts = defaultdict(list)
    for index, entry in enumerate(entries):
        try:
            if not isinstance(entry, dict):
                raise ValueError("a contact must be an object")
            start, end = (_hdtnTime(entry, key, reference) for key in ("startTime", "endTime"))
            window = Window(start, end, _hdtnRate(entry))
            # A spreadsheet may write node 1 as 1.0.
            pair = _pair(*(str(entry.get(key)).removesuffix(".0") for key in ("source", "dest")))
        except ValueError as error:
            raise ConfigurationError(f"line {_lineOfContact(text, index)}: {error}") from None
        # HDTN's own plans have contacts that end before they start.
        if start < end:
            contacts[pair].append(window)
    return dict(contacts)


def _hdtnTime(entry: dict[str, object], key: str, reference: float) -> float:
    seconds = _number(entry.get(key), key)
    return min(seconds if seconds >= _SINCE_1970 else reference + seconds, LATEST)


def _hdtnRate(entry: dict[str, object]) -> float:
    if "rateBitsPerSec" in entry:
        return _number(entry["rateBitsPerSec"], "rateBitsPerSec") / 8
    return _number(entry.get("rate", "0"), "rate") * 10**6 / 8


def _lineOfContact(text: str, index: int) -> int:
    opening = re.search(r'"contacts"\s*:\s*\[\s*', text)
    position = opening.end() if opening else 0
    decoder, comma = json.JSONDecoder(parse_int=str), re.compile(r"\s*,\s*")
    with suppress(ValueError):  # We may have found another list of that name.
        for _ in range(index if opening else 0):
            if gap := comma.match(text, decoder.raw_decode(text, position)[1]):
                position = gap.end()
    return text.count("\n", 0, position) + 1


def _number(word: object, what: str) -> float:
    if not isinstance(word, str) or not re.fullmatch(r"\d{1,20}(\.\d+)?([eE]\+?\d\d?)?", word):
        raise ValueError(f"{what} must be a number")
    return float(word)


@lru_cache(maxsize=4096)
def _node(word: str) -> str | None:
    if not re.fullmatch(r"([0-9]{1,10}\.)?[0-9]{1,20}", word):
        raise ValueError("both nodes must be given by their numbers")
    return normalise(f"ipn:{word}.0")


def _pair(sender: str, receiver: str) -> tuple[str | None, str | None]:
    return _node(sender), _node(receiver)
