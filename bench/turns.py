"""Letting the sides take short turns, each with a clock of its own.

A shared machine changes speed from second to second, by more than the sides
differ. So one side runs at a time, and every process of the others is stopped.
"""
import multiprocessing
import os
import random
import signal
import time
from contextlib import suppress
from pathlib import Path
from typing import Callable, Generic, TypeVar

from report import progress

T = TypeVar("T")
_forks = multiprocessing.get_context("fork")
_waited = _forks.RawValue("d", 0)


def now() -> float:
    """Seconds, not counting those in which this side was stopped."""
    while True:
        waited: float = _waited.value
        moment = time.perf_counter()
        if waited == _waited.value:
            return moment - waited


def sleep(seconds: float) -> None:
    end = now() + seconds
    while (left := end - now()) > 0:
        time.sleep(left)


def _signal(pid: int, number: int) -> None:
    with suppress(ProcessLookupError):
        os.kill(pid, number)


def _stop_tree(pid: int) -> list[int]:
    _signal(pid, signal.SIGSTOP)
    children: list[str] = []
    with suppress(FileNotFoundError, ProcessLookupError):
        for task in Path(f"/proc/{pid}/task").iterdir():
            with suppress(FileNotFoundError):
                children += (task / "children").read_text().split()
    return [pid] + [stopped for child in children for stopped in _stop_tree(int(child))]


class Player(Generic[T]):
    """A server, and a process that does the work on it. Both start stopped."""

    def __init__(self, server: int, work: Callable[[], T]) -> None:
        self.server = server
        self.waited = _forks.RawValue("d", 0)
        self.results, sender = _forks.Pipe(duplex=False)

        def main() -> None:
            global _waited
            _waited = self.waited
            # Stopped in the middle of connecting, it could outstay authentication_timeout.
            while _waited.value == 0:
                time.sleep(0.001)
            sender.send(work())

        self.process = _forks.Process(target=main)
        self.process.start()
        sender.close()
        self.stop()

    def stop(self) -> None:
        assert self.process.pid
        self.clients = _stop_tree(self.process.pid)
        self.stopped = self.clients + _stop_tree(self.server)
        self.since = time.perf_counter()

    def resume(self) -> None:
        self.waited.value += time.perf_counter() - self.since
        while self.stopped:
            _signal(self.stopped.pop(), signal.SIGCONT)

    def result(self) -> T:
        try:
            result: T = self.results.recv()
        except EOFError:
            self.process.join()
            raise RuntimeError(f"a side ended with status {self.process.exitcode}") from None
        return result

    def close(self) -> None:
        """Ends the clients last seen, even those of work that died, and lets the server go on."""
        for pid in self.clients:
            _signal(pid, signal.SIGKILL)
        self.resume()
        self.process.join()


def take_turns(players: list[Player[T]], seconds: float, title: str) -> list[T]:
    """Returns what each one's work returned."""
    results: dict[Player[T], T] = {}
    rounds = 0
    while waiting := [player for player in players if player not in results]:
        if rounds % round(10 / seconds) == 0:
            progress(f"{title}: {rounds * seconds:.0f} s for each side")
        rounds += 1
        random.shuffle(waiting)
        for player in waiting:
            player.resume()
            if player.results.poll(seconds):
                results[player] = player.result()
            player.stop()
    return [results[player] for player in players]
