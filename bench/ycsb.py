"""Work on single keys and short ranges, as pgbench scripts."""
from functools import cache, partial
from pathlib import Path
from typing import Callable, ContextManager

import load
import plots
import turns
from cluster import CACHED, Cluster
from compare import Figures, compare
from report import Options, Report, progress
from session import Session
from sides import BTREE, MVPBT, PAIR, Side

RATE = "operations/s"
WORKLOADS = {
    "A": {"read": 50, "update": 50},
    "B": {"read": 95, "update": 5},
    "D": {"read_latest": 95, "insert": 5},
    "E": {"scan": 95, "insert": 5},
}


def _rows(options: Options) -> int:
    return options.pick(500_000, 100_000)


def _clients(mix: dict[str, int], rows: int) -> ContextManager[Callable[[], int]]:
    scripts = Path(__file__).resolve().with_suffix("")
    return load.pgbench("-c4", "-j2", f"-Drows={rows}",
                        *(f"-f{scripts / name}.pgbench@{weight}" for name, weight in mix.items()))


def _rates(options: Options, mix: dict[str, int], rows: int) -> list[float]:
    with _clients(mix, rows) as done:
        turns.sleep(options.pick(3, 0.5))
        return load.rates(done, options.pick(5, 1), options.pick(2, 1))


@cache
def _loaded(options: Options) -> Cluster:
    """Ten fields of 100 bytes, under a key that is the hash of the record's number."""
    progress("loading YCSB's data")
    fields = ", ".join(f"f{i} text DEFAULT repeat('x', 100)" for i in range(10))
    cluster = Cluster()
    with cluster.running() as s:
        s.run("CREATE SEQUENCE records; CREATE TABLE usertable"
              f" (k bigint DEFAULT hashint8extended(nextval('records'), 0), {fields})")
        s.run(f"INSERT INTO usertable SELECT FROM generate_series(1, {_rows(options)})")
        s.run("ALTER TABLE usertable ADD CONSTRAINT by_key PRIMARY KEY (k)")
    return cluster


def ycsb(report: Report, options: Options) -> None:
    """YCSB A, B, D and E in both regimes."""
    def trial(regime: str, s: Session, side: Side) -> Figures:
        return {(f"{name}, {regime}", RATE): _rates(options, mix, _rows(options))
                for name, mix in WORKLOADS.items()}

    data = _loaded(options)
    for regime in CACHED, data.paper_regime():
        compare(report, data, regime, PAIR, partial(trial, regime.name))
    plots.bars(report, RATE)


def partitions(report: Report, options: Options) -> None:
    """YCSB A in the paper's regime, as partitions pile up unmerged."""
    def trial(s: Session, side: Side) -> Figures:
        figures: Figures = {}
        with _clients(WORKLOADS["A"], _rows(options)) as done:
            turns.sleep(options.pick(3, 0.5))
            for count in range(1, options.pick(26, 4)):
                figures[str(count), RATE] = load.rates(done, 1, 1)
                if side.index_method == "mvpbt":
                    (held, merges), = s.rows("SELECT partitions, merges FROM mvpbt_stat_indexes")
                    assert held >= count and merges == 0, (count, held, merges)
                    # A PN that has outgrown the buffer has been evicted already.
                    if held == count:
                        s.run("SELECT mvpbt_evict('by_key')")
        return figures

    data = _loaded(options)
    compare(report, data, data.paper_regime(),
            [BTREE, MVPBT._replace(index_options="automerge = off")], trial)
    plots.lines(report, RATE, "MV-PBT's partitions, one more each second", "operations a second")


def point(report: Report, options: Options) -> None:
    """A read and a HOT update by unique key."""
    rows = options.pick(1_000_000, 50_000)

    def trial(s: Session, side: Side) -> Figures:
        return {(case, RATE): _rates(options, {script: 1}, rows)
                for case, script in (("read", "point_read"), ("HOT update", "point_update"))}

    data = Cluster()
    with data.running() as s:
        s.run("CREATE TABLE points WITH (fillfactor = 90) AS SELECT i::bigint k, 0 v,"
              f" repeat('x', 80) pad FROM generate_series(1, {rows}) i")
        s.run("ALTER TABLE points ADD PRIMARY KEY (k)")
    compare(report, data, CACHED, PAIR, trial)
    data.remove()
    plots.bars(report, RATE)
