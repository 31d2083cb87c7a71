"""Forward-only byte streams, and the meter that stops an archive from expanding without end."""

import lzma
import tarfile
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from isal import isal_zlib

from etl.errors import InputError
from etl.limits import FREE_EXPANSION_BYTES, MAX_EXPANSION, MAX_LINE_BYTES

Read = Callable[[int], bytes]
STEP_BYTES = 2**20
_SMALL_STEP_BYTES = 120_000  # below the size at which malloc maps fresh pages
_DAMAGE: Any = (
    EOFError,
    OSError,
    lzma.LZMAError,
    tarfile.TarError,
    zipfile.BadZipFile,
    zlib.error,
    isal_zlib.error,
)


class SeenEnough(Exception):  # noqa: N818
    """A quick look has unpacked as much as it may."""


class Stream:
    """Bytes that can be looked at before they are read. A read comes up short only at the end."""

    def __init__(self, read: Read, readinto: Callable[[memoryview], int] | None = None) -> None:
        self._read, self._readinto = read, readinto
        self._ahead = b""
        self._position = 0

    def peek(self, size: int) -> bytes:
        parts, have = [self._ahead] if self._ahead else [], len(self._ahead)
        while have < size and (more := self._read(size - have)):
            parts.append(more)
            have += len(more)
        self._ahead = b"".join(parts)
        return self._ahead[:size]

    def read(self, size: int) -> bytes:
        if not 0 <= size <= 2 * MAX_LINE_BYTES:
            raise EOFError(f"a header claims {size:,} bytes")
        content = self.peek(size)
        self._ahead = self._ahead[size:]
        self._position += len(content)
        return content

    def readinto(self, space: memoryview) -> int:
        filled = 0
        while filled < len(space):
            if self._readinto and not self._ahead:
                self._position += (length := self._readinto(space[filled:]))
            else:
                content = self.read(min(len(space) - filled, _SMALL_STEP_BYTES))
                space[filled : filled + (length := len(content))] = content
            if not length:
                break
            filled += length
        return filled

    def line(self, most: int) -> bytes:
        """The rest of the line, with a line feed even at the very end. A longer one is cut just after `most` bytes."""
        size = 1024
        while not (cut := (ahead := self.peek(size)).find(b"\n") + 1):
            if len(ahead) < size or size > most:
                return self.read(size) + b"\n"
            size = min(4 * size, most + 1)
        return self.read(cut)

    def tell(self) -> int:
        return self._position

    def seek(self, position: int) -> None:
        if position < self._position:
            raise EOFError("a header points backwards")
        while self._position < position and self.read(min(_SMALL_STEP_BYTES, position - self._position)):
            pass

    def next(self, size: int) -> Read:
        """A reader of exactly the next `size` bytes."""
        stop = self._position + size

        def read(wanted: int) -> bytes:
            wanted = min(wanted, stop - self._position)
            if len(content := self.read(wanted)) < wanted:
                raise EOFError("it ends inside a member")
            return content

        return read


class Meter:
    """Compares what one file has unpacked to, over all its layers, with how much of it has been read."""

    def __init__(self, place: str, packed: Callable[[], int], allowance: int | None) -> None:
        self._place, self._packed, self._allowance = place, packed, allowance
        self.unpacked = 0

    def foresee(self, unpacked: int, packed: int) -> None:
        if unpacked > FREE_EXPANSION_BYTES + MAX_EXPANSION * packed:
            raise InputError(
                f"{self._place}: expands more than {MAX_EXPANSION} times, the limit for an archive; "
                "if it is real data, unpack it first"
            )

    def counting(self, read: Read) -> Read:
        def counted(size: int) -> bytes:
            content = read(size)
            self.unpacked += len(content)
            self.foresee(self.unpacked, self._packed())
            if self._allowance is not None and self.unpacked > self._allowance:
                raise SeenEnough
            return content

        return counted


@contextmanager
def naming_damage(place: str, form: str) -> Iterator[None]:
    """Turn a decompressor's complaint into an InputError. A failing disk or network stays what it is."""
    try:
        yield
    except _DAMAGE as error:
        if isinstance(error, OSError) and error.errno is not None:
            raise
        raise InputError(f"{place}: this {form} is cut off or damaged ({error}); download it again") from None


def guarded(read: Read, place: str, form: str) -> Read:
    def read_guarded(size: int) -> bytes:
        with naming_damage(place, form):
            return read(size)

    return read_guarded
