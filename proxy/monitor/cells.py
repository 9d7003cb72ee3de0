"""Named integers in a mapped file, which one process writes and another reads.

Counting is then one store to memory, and what a worker has counted outlives it. prometheus-client's multi-process
mode has the same idea, but takes a lock for each increment and keeps a file for every process that ever ran.

The file holds its length in use, then entries: the value, the key's length, and the key as JSON, padded to 8 bytes.
"""

import ctypes
import json
import mmap
import os
import struct
import threading
from pathlib import Path

Key = tuple[str, ...]

CAPACITY = 16 * 1024 * 1024
_RESERVE = 256 * 1024
_LENGTH = struct.Struct("<Q")


class Tally(ctypes.Structure):
    """One cell. To count, `tally.count += 1`."""

    _fields_ = (("count", ctypes.c_int64),)
    count: int


class Cells:
    def __init__(self, path: Path | None = None, capacity: int = CAPACITY) -> None:
        """Open the file, or create it. Without a path the cells are this process's alone."""
        if path is None:
            self._map = mmap.mmap(-1, capacity)
        else:
            with path.open("a+b") as file:
                os.ftruncate(file.fileno(), capacity)
                self._map = mmap.mmap(file.fileno(), capacity)
        self._used = Tally.from_buffer(self._map)
        self._end = ctypes.sizeof(Tally)
        self._cells: dict[Key, Tally] = {}
        self._reading = threading.Lock()
        self._catch_up()

    def __getitem__(self, key: Key) -> Tally:
        """The cell, made at zero if it is new. Only the writer may ask for a new one."""
        if key not in self._cells:
            name = json.dumps(key).encode()
            entry = bytes(8) + _LENGTH.pack(len(name)) + name.ljust(-(-len(name) // 8) * 8)
            self._map[self._end : self._end + len(entry)] = entry
            # A reader sees the entry only once it is whole.
            self._used.count = self._end + len(entry)
            self._catch_up()
        return self._cells[key]

    def __contains__(self, key: Key) -> bool:
        return key in self._cells

    @property
    def crowded(self) -> bool:
        """What room is left is for keys from a fixed set."""
        return self._end > len(self._map) - _RESERVE

    def read(self, name: str) -> int:
        """The value of a cell that has no labels."""
        with self._reading:
            self._catch_up()
        cell = self._cells.get((name,))
        return 0 if cell is None else cell.count

    def values(self) -> dict[Key, int]:
        with self._reading:
            self._catch_up()
            return {key: cell.count for key, cell in self._cells.items()}

    def _catch_up(self) -> None:
        while self._end < self._used.count:
            (length,) = _LENGTH.unpack_from(self._map, self._end + 8)
            start = self._end + 16
            self._cells[tuple(json.loads(self._map[start : start + length]))] = Tally.from_buffer(self._map, self._end)
            self._end = start + -(-length // 8) * 8
