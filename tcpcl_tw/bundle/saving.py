"""Makes files that appear whole, never over another file, and never outside their folder."""

import errno
import os
import secrets
import stat
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, suppress
from functools import partial
from itertools import count
from pathlib import Path
from typing import IO

_CHUNK = 2**20
_LONGEST_NAME = 255
_LONGEST_SUFFIX = 16


def safeParts(name: str) -> list[str]:
    """The folders and file that a sender's name stands for. None is hidden, or leads upwards."""
    shown = "".join(character if character.isprintable() else "_" for character in name)
    parts = [part for part in shown.replace("\\", "/").split("/") if part not in ("", ".", "..")]
    return [f"_{part[1:]}" if part.startswith(".") else part for part in parts] or ["unnamed"]


def saveAs(path: Path, chunks: Iterable[bytes]) -> None:
    """Raises `FileExistsError` if the name is taken."""
    if os.path.lexists(path):  # Spare the writing.
        raise FileExistsError(errno.EEXIST, os.strerror(errno.EEXIST))
    with ExitStack() as cleanUp:
        folder = _openFolder(path.parent, [], cleanUp)
        _publish(folder, _writeHidden(folder, chunks, cleanUp), path.name)


def saveIn(top: Path, parts: Sequence[str], chunks: Iterable[bytes]) -> tuple[Path, bool]:
    """Save under the name, or else as NAME.1, NAME.2 and so on. Gives the path, and if it is new.

    Where one of those has the same contents already, no file is added.
    """
    top.mkdir(parents=True, exist_ok=True)
    *below, wanted = map(_fitted, parts)
    with ExitStack() as cleanUp:
        folder = _openFolder(top, below, cleanUp)
        hidden = _writeHidden(folder, chunks, cleanUp)
        numbers, name = count(1), wanted
        while True:
            try:
                _publish(folder, hidden, name)
            except FileExistsError:
                if _sameContents(folder, hidden, name):
                    return top.joinpath(*below, name), False
                name = _fitted(wanted, f".{next(numbers)}")
            else:
                return top.joinpath(*below, name), True


def chunksOf(file: IO[bytes], offset: int, length: int) -> Iterator[bytes]:
    file.seek(offset)
    while length:
        if not (chunk := file.read(min(length, _CHUNK))):
            raise OSError("the file ended early")
        length -= len(chunk)
        yield chunk


def _fitted(name: str, number: str = "") -> str:
    """Cut a name to the length that file systems take, but keep its suffix."""
    stem, suffix = os.path.splitext(name)
    if len(suffix) > _LONGEST_SUFFIX:
        stem, suffix = name, ""
    while len(os.fsencode(stem + suffix + number)) > _LONGEST_NAME:
        stem = stem[:-1]
    return stem + suffix + number


def _openFolder(top: Path, below: Sequence[str], cleanUp: ExitStack) -> int:
    folder = os.open(top, os.O_RDONLY | os.O_DIRECTORY)
    cleanUp.callback(os.close, folder)
    for name in below:
        with suppress(FileExistsError):
            os.mkdir(name, dir_fd=folder)
            os.fsync(folder)
        # A symbolic link could lead anywhere.
        folder = os.open(name, os.O_RDONLY | os.O_DIRECTORY | os.O_NOFOLLOW, dir_fd=folder)
        cleanUp.callback(os.close, folder)
    return folder


def _open(folder: int, name: str, mode: str) -> IO[bytes]:
    return open(name, mode, opener=partial(os.open, mode=0o666, dir_fd=folder))


def _writeHidden(folder: int, chunks: Iterable[bytes], cleanUp: ExitStack) -> str:
    """The daemon passes over hidden names, so the folder may be an outbox."""
    name = f".tcpcl-{secrets.token_hex(8)}"

    def remove() -> None:
        with suppress(FileNotFoundError):
            os.unlink(name, dir_fd=folder)

    cleanUp.callback(remove)
    with _open(folder, name, "xb") as file:
        file.writelines(chunks)
        file.flush()
        os.fsync(file.fileno())
    return name


def _publish(folder: int, hidden: str, name: str) -> None:
    try:
        os.link(hidden, name, src_dir_fd=folder, dst_dir_fd=folder)
    except OSError as error:
        if error.errno not in (errno.EPERM, errno.EOPNOTSUPP):
            raise
        # FAT has no hard links, and a rename alone would replace a file. So take the name first.
        _open(folder, name, "xb").close()
        os.rename(hidden, name, src_dir_fd=folder, dst_dir_fd=folder)
    os.fsync(folder)


def _sameContents(folder: int, one: str, other: str) -> bool:
    ours, theirs = (os.lstat(name, dir_fd=folder) for name in (one, other))
    if (ours.st_size, stat.S_IFREG) != (theirs.st_size, stat.S_IFMT(theirs.st_mode)):
        return False
    with suppress(OSError), _open(folder, one, "rb") as left, _open(folder, other, "rb") as right:
        os.fsync(right.fileno())  # The caller may now delete the only other copy.
        return all(chunk == right.read(len(chunk)) for chunk in chunksOf(left, 0, ours.st_size))
    return False
