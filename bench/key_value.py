"""MV-PBT as a key-value store, against WiredTiger."""
import os
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing, suppress
from functools import partial
from pathlib import Path
from typing import NamedTuple

import load
import plots
import turns
from cluster import Regime, drop_cache
from report import Options, Report, progress
from stores import RECORD_BYTES, Ledger, Mvpbt, Store, WiredTiger

RATE = "operations/s"
AMPLIFICATION = "bytes written for each stored"

# The length of a run. As in the paper, A goes on for longest.
SECONDS = {"A": 2, "B": 0.8, "D": 0.8, "E": 0.8}


class Outcome(NamedTuple):
    rates: list[float]
    stored: int
    written: int


def _bytes_written(pid: int) -> int:
    """What a process and its children, ended ones included, have given the kernel to write."""
    total = 0
    with suppress(FileNotFoundError, ProcessLookupError):
        counts = dict(line.split(": ") for line in Path(f"/proc/{pid}/io").read_text().splitlines())
        total = int(counts["write_bytes"])
        children = Path(f"/proc/{pid}/task/{pid}/children").read_text().split()
        total += sum(_bytes_written(int(child)) for child in children)
    return total


def _drop_cache_each_second(store: Store) -> None:
    while True:
        drop_cache(store.data)
        turns.sleep(1)


def _play(options: Options, store: Store, pid: int, workload: str) -> Outcome:
    words = store.ledger.words
    words[Ledger.STOP] = words[Ledger.WRITES] = 0
    before = _bytes_written(pid)
    threading.Thread(target=_drop_cache_each_second, args=[store], daemon=True).start()
    with ThreadPoolExecutor() as threads:
        clients = threads.submit(store.run, workload)
        turns.sleep(options.pick(1, 0.5))
        rates = load.rates(lambda: words[Ledger.OPERATIONS], options.pick(5, 1), SECONDS[workload])
        words[Ledger.STOP] = 1
        clients.result()
    return Outcome(rates, words[Ledger.WRITES] * RECORD_BYTES, _bytes_written(pid) - before)


def _run_workload(options: Options, stores: list[Store], workload: str) -> list[Outcome]:
    os.sync()
    with ExitStack() as stack:
        players = []
        for store in stores:
            pid = stack.enter_context(store.opened(workload))
            players.append(stack.enter_context(closing(
                turns.Player(pid, partial(_play, options, store, pid, workload)))))
        outcomes = turns.take_turns(players, 1, f"workload {workload}")
    return outcomes


def _compare(report: Report, options: Options, logged: bool) -> None:
    records = options.pick(500_000, 200_000)
    regime = Regime("paper's", records * RECORD_BYTES // 2**20 // 5, drops_cache=True)
    log = "with the log" if logged else "without the log"
    progress(f"{log}: loading")
    stores = [*(WiredTiger(name, records, regime, logged) for name in WiredTiger.TABLES),
              *(Mvpbt(records, regime, logged, covering) for covering in (True, False))]
    outcomes = {workload: _run_workload(options, stores, workload) for workload in SECONDS}
    progress(f"{log}: checking")
    for store in stores:
        store.check_and_remove()

    for workload, by_store in outcomes.items():
        case = f"{workload}, {log}"
        for store, outcome in zip(stores, by_store):
            report.add(case, store.name, RATE, outcome.rates)
            report.add(case, store.name, "MB stored", [outcome.stored / 2**20])
            report.add(case, store.name, AMPLIFICATION, [outcome.written / outcome.stored])
    # Merges and pruning that one workload leaves undone fall to the next.
    for store, own in zip(stores, zip(*outcomes.values())):
        report.add(f"all four, {log}", store.name, AMPLIFICATION,
                   [sum(o.written for o in own) / sum(o.stored for o in own)])


def key_value(report: Report, options: Options) -> None:
    """YCSB from C, against WiredTiger's LSM tree and B-tree."""
    for logged in True, False:
        _compare(report, options, logged)
    plots.bars(report, RATE, AMPLIFICATION)
