"""Thousands of small indexes under default settings."""

import turns
from cluster import Cluster, Regime
from report import Options, Report, progress
from session import Session
from sides import PAIR, Side

ROWS = 4000

TABLE = """
CREATE TABLE t{i} (id int, v int) USING {side.table_method};
CREATE INDEX ON t{i} USING {side.index_method} (id);
INSERT INTO t{i} SELECT random() * {rows}, 0 FROM generate_series(1, {rows});
ANALYZE t{i}"""


class Defaults(Regime):
    """Leaves the sizes of both buffers alone. No VACUUM evicts in place of the reads."""

    def settings(self, side: Side) -> str:
        return f"shared_preload_libraries = '{side.library}'\nautovacuum = off\n"


DEFAULTS = Defaults("defaults", 0)


def _load(side: Side, indexes: int) -> Cluster:
    """With no worker and no VACUUM, every row is still in PN's log at the restart."""
    progress(f"loading {side.name}")
    cluster = Cluster()
    loading = side._replace(settings="autovacuum = off\nmvpbt.max_workers = 0")
    with cluster.running(loading, Regime("loading", 512)) as s:
        for i in range(indexes):
            s.run(TABLE.format(i=i, side=side, rows=ROWS))
    return cluster


def _round(s: Session, indexes: int) -> float:
    """Microseconds for a lookup, over one in each index."""
    seconds = 0.0
    for first in range(0, indexes, 100):
        seconds += s.seconds(";".join(
            f"EXECUTE look_up{i}((random() * {ROWS})::int)" for i in range(first, first + 100)))
    return 1e6 * seconds / indexes


def _trial(indexes: int, wait: int) -> dict[str, list[float]]:
    s = Session()
    start = turns.now()
    s.index_scans_only()
    s.run("SET plan_cache_mode = force_generic_plan")
    for i in range(indexes):
        s.run(f"PREPARE look_up{i} (int) AS SELECT v FROM t{i} WHERE id = $1")
    figures = {f"{nth} round": [_round(s, indexes)] for nth in ("first", "second")}
    while turns.now() < start + wait:
        _round(s, indexes)
    figures[f"after {wait} s"] = [_round(s, indexes) for _ in range(9)]
    assert "Index" in s.scan_node("EXECUTE look_up0(1)")["Node Type"]
    return figures


def many_indexes(report: Report, options: Options) -> None:
    """Prepared lookups in 5,000 small indexes, after a restart."""
    indexes, wait = options.pick((5000, 60), (500, 15))
    for side in PAIR:
        cluster = _load(side, indexes)
        with cluster.running(side, DEFAULTS):
            for case, runs in _trial(indexes, wait).items():
                report.add(case, side.name, "µs", runs)
        cluster.remove()
