"""What a measurement yields, and how it is summed up."""

import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from statistics import median
from typing import TypeVar

import psutil

T = TypeVar("T")


@dataclass
class Comparison:
    """One kind of work by each route. Rates are per second, one for each round."""

    work: str
    unit: str
    against: str
    target: float
    rates: dict[str, list[float]] = field(default_factory=dict)
    cpu: dict[str, list[float]] = field(default_factory=dict)
    """The proxy's CPU seconds for each unit of work."""

    def add(self, route: str, units: float, seconds: float, cpu: float) -> None:
        self.rates.setdefault(route, []).append(units / seconds)
        self.cpu.setdefault(route, []).append(cpu / units)

    def ratios(self, route: str) -> list[float]:
        """Within each round, since the machine's speed drifts between rounds."""
        return [ours / theirs for ours, theirs in zip(self.rates[route], self.rates[self.against], strict=True)]

    def ratio(self, route: str) -> float:
        return median(self.ratios(route))


@dataclass(frozen=True)
class Figure:
    work: str
    measured: str
    target: str
    met: bool


def interleaved(items: Sequence[T], rounds: int) -> Iterable[T]:
    """Each round starts with another item, so that none always follows the same one."""
    return [items[(start + step) % len(items)] for start in range(rounds) for step in range(len(items))]


def resident(processes: Iterable[psutil.Process]) -> int:
    total = 0
    for process in processes:
        with suppress(psutil.Error):
            total += process.memory_info().rss
    return total


def family(process: psutil.Process) -> list[psutil.Process]:
    """With all its descendants as they are now. A parser process lasts for one statement."""
    with suppress(psutil.Error):
        return [process, *process.children(recursive=True)]
    return []


@contextmanager
def growth(process: psutil.Process) -> Iterator[Callable[[], int]]:
    """Yields a function that gives the most that the process and its children have grown, in bytes."""
    before = peak = resident(family(process))
    done = threading.Event()

    def watch() -> None:
        nonlocal peak
        while not done.wait(0.01):
            peak = max(peak, resident(family(process)))

    watcher = threading.Thread(target=watch)
    watcher.start()
    try:
        yield lambda: peak - before
    finally:
        done.set()
        watcher.join()
