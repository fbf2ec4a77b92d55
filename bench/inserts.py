"""Random uuids into a large index."""
import re
import time
from functools import cache, partial
from pathlib import Path

import plots
from cluster import CACHED, Cluster, Regime
from compare import Figures, adopt_tables, compare
from report import Options, Report, progress
from session import Session
from sides import BTREE, LSM3, MVPBT, PAIR, Side

SMALL = Regime("64 MB", 64)

# Long turns, so that few writes, and few single inserts, span two of them.
TURN = 2

# Timed in the server, where no round trip hides what the index costs.
TIMED_INSERTS = """
DO $$ DECLARE start timestamptz; taken float8[]; BEGIN
    FOR i IN 1..{rows} LOOP
        start := clock_timestamp();
        INSERT INTO events VALUES (md5(random()::text)::uuid);
        COMMIT;
        taken[i] := 1e6 * date_part('epoch', clock_timestamp() - start);
    END LOOP;
    DROP TABLE IF EXISTS times;
    CREATE TEMP TABLE times AS SELECT unnest(taken) us;
END $$"""


def _insert(rows: int) -> str:
    """gen_random_uuid() would cost more than either index does."""
    return ("INSERT INTO events SELECT md5(random()::text)::uuid"
            f" FROM generate_series(1, {rows})")


def _fill(s: Session, options: Options) -> None:
    progress("loading uuids")
    s.run("CREATE TABLE events (id uuid)")
    s.run(_insert(options.pick(4_000_000, 400_000)))


@cache
def _loaded(options: Options) -> tuple[Cluster, list[Side]]:
    cluster = Cluster()
    with cluster.running() as s:
        _fill(s, options)
        s.run("CREATE INDEX by_id ON events (id)")
        has_lsm3 = s.run("SELECT count(*) FROM pg_available_extensions WHERE name = 'lsm3'")
    return cluster, PAIR + [LSM3] * has_lsm3


def _move(s: Session, side: Side) -> None:
    if side is LSM3:
        s.run("DROP INDEX by_id; CREATE INDEX by_id ON events USING lsm3 (id)")
    adopt_tables(s, side)


def _batches(options: Options, case: str, s: Session, side: Side) -> Figures:
    batch = options.pick(100_000, 10_000)
    before = s.run("SELECT pg_current_wal_insert_lsn()")
    seconds = sum(s.seconds(_insert(batch)) + s.seconds("CHECKPOINT") for _ in range(10))
    wal = s.run(f"SELECT pg_current_wal_insert_lsn() - '{before}'")
    return {(case, "rows/s"): [10 * batch / seconds], (case, "MB of WAL"): [float(wal) / 2**20]}


def uuids(report: Report, options: Options) -> None:
    """Rate and WAL of random inserts, with little memory."""
    data, sides = _loaded(options)
    compare(report, data, SMALL, sides, partial(_batches, options, "uuids"), turn=TURN,
            repeats=options.pick(3, 1), prepare=_move)
    plots.bars(report, "rows/s", "MB of WAL")


def uuid_key(report: Report, options: Options) -> None:
    """Rate and WAL of inserts under a random uuid primary key."""
    data = Cluster()
    with data.running() as s:
        _fill(s, options)
        s.run("ALTER TABLE events ADD PRIMARY KEY (id)")
    compare(report, data, SMALL, PAIR, partial(_batches, options, "the key alone"), turn=TURN)
    with data.running() as s:
        s.run("ALTER TABLE events ADD body text DEFAULT repeat('x', 100)")
    compare(report, data, SMALL, PAIR, partial(_batches, options, "100 more bytes"), turn=TURN)
    data.remove()


def latency(report: Report, options: Options) -> None:
    """Latency of single inserts while PN is evicted and merged."""
    def trial(s: Session, side: Side) -> Figures:
        figures: Figures = {}
        for _ in range(3):
            s.run(TIMED_INSERTS.format(rows=options.pick(500_000, 20_000)))
            for name, share in ("median", 0.5), ("p99", 0.99), ("p99.9", 0.999):
                figures.setdefault((name, "us"), []).append(s.run(
                    f"SELECT percentile_cont({share}) WITHIN GROUP (ORDER BY us) FROM times"))
        for work in ("evictions", "merges") * (side.index_method == "mvpbt"):
            figures["background", work] = [s.run(f"SELECT {work} FROM mvpbt_stat_indexes")]
        return figures

    data, sides = _loaded(options)
    compare(report, data, CACHED, sides, trial, turn=TURN, prepare=_move)
    plots.bars(report, "us")


def _blocks_written(trace: Path, file: str, since: float) -> list[tuple[float, int]]:
    call = re.compile(rf"([\d.]+) pwrite\w*\(\d+<[^>]*/{file}>, .*, (\d+)\) += (\d+)$")
    return sorted(
        (float(found[1]) - since, (int(found[2]) + offset) // 8192)
        for part in trace.parent.glob(trace.name + ".*")
        for found in map(call.match, part.read_text().splitlines())
        if found and float(found[1]) >= since for offset in range(0, int(found[3]), 8192))


def write_pattern(report: Report, options: Options) -> None:
    """Block against time of the writes to the index, through evictions."""
    points = {}
    for side in BTREE, MVPBT._replace(settings="mvpbt.io_method = sync"):
        progress(f"tracing {side.name}")
        cluster = Cluster(_loaded(options)[0])
        trace = cluster.home / "trace"
        with cluster.running(side) as s:
            adopt_tables(s, side)
            file = s.run("SELECT pg_relation_filepath('by_id')")
        with cluster.running(side, SMALL, ["strace", "-DD", "-ff", "--seccomp-bpf", "-ttt", "-y",
                                           "-s0", "-epwrite64,pwritev", f"-o{trace}"]) as s:
            since = time.time()
            s.run(_insert(options.pick(200_000, 100_000)))
            s.run("CHECKPOINT")
        points[side.name] = _blocks_written(trace, file, since)
        report.add("inserts", side.name, "blocks written", [len(points[side.name])])
        cluster.remove()
    plots.writes(report, points)
