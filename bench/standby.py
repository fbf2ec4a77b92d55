"""Lookups and cancelled queries on a hot standby that sends no feedback."""
import os
import time
from contextlib import contextmanager
from typing import Iterator

import psycopg2

from cluster import Cluster, Regime
from compare import adopt_tables
from load import pgbench, rates, scratch
from report import Options, Report
from session import Session, old_snapshot
from sides import PAIR, Side

SMALL = Regime("small", 512)
ROWS = 100_000

# What the primary does while a standby's snapshot is open, and the table's fillfactor.
INSERT = "INSERT INTO items SELECT random() * 1e9, 0 FROM generate_series(1, 2000)"
DELETE = "DELETE FROM items WHERE k BETWEEN {first} AND {first} + 499"
UPDATE = "UPDATE items SET k = k + 1e6 WHERE k BETWEEN {first} AND {first} + 499"
CASES = {"inserts": (INSERT, 100), "updates": (UPDATE, 100),
         "deletes from half-empty pages": (DELETE, 50)}


@contextmanager
def _replicated(side: Side, settings: str = "",
                fillfactor: int = 100) -> Iterator[tuple[Session, Session]]:
    """A session on a primary, and one on its standby. New clients reach the standby."""
    primary = Cluster()
    with primary.running(side, SMALL) as s:
        s.run("CREATE TABLE other (x int)")
        s.run(f"CREATE TABLE items WITH (fillfactor = {fillfactor})"
              f" AS SELECT i k, 0 v FROM generate_series(1, {ROWS}) i")
        s.run("CREATE INDEX ON items (k)")
        adopt_tables(s, side)
    standby = Cluster(primary)
    (standby.data / "standby.signal").touch()
    with primary.running(side, SMALL) as writer:
        source = f"host={primary.home} port={os.environ['PGPORT']} user=postgres"
        following = side._replace(settings=f"primary_conninfo = '{source}'\n{settings}")
        with standby.running(following, SMALL) as reader:
            writer.run("SET synchronous_commit = on")
            _catch_up(writer, reader)
            yield writer, reader
    primary.remove()
    standby.remove()


def _catch_up(writer: Session, reader: Session) -> None:
    writer.run("INSERT INTO other VALUES (0)")
    end = writer.run("SELECT pg_current_wal_flush_lsn()")
    while reader.run(f"SELECT pg_last_wal_replay_lsn() < '{end}'"):
        time.sleep(0.01)


def _is_cancelled(writer: Session, reader: Session, write: str, query: int) -> bool:
    snapshot = old_snapshot()
    for step in range(5):
        writer.run(write.format(first=(5 * query + step) * 500 + 1))
        time.sleep(0.1)
    _catch_up(writer, reader)
    try:
        snapshot.run("SELECT count(*) FROM other")
        return False
    except psycopg2.Error:
        return True
    finally:
        snapshot.close()


def standby_cancels(report: Report, options: Options) -> None:
    """How many of a standby's queries on another table the primary's writes cancel."""
    queries = options.pick(40, 5)
    impatient = "max_standby_streaming_delay = 0"
    for case, (write, fillfactor) in CASES.items():
        for side in PAIR:
            with _replicated(side, impatient, fillfactor) as (writer, reader):
                cancelled = sum(_is_cancelled(writer, reader, write, i) for i in range(queries))
                report.add(case, side.name, f"cancelled of {queries}", [cancelled])


def _lookups(seconds: float, *server: str) -> list[float]:
    """Of four clients, in loops inside the server."""
    script = scratch() / "lookups"
    script.write_text(
        "DO $$ DECLARE key int; BEGIN FOR i IN 1..50 LOOP"
        f" key := random() * {ROWS}; PERFORM v FROM items WHERE k = key; END LOOP; END $$")
    with pgbench("-c4", "-f", script, *server) as done:
        time.sleep(1)
        return [50 * rate for rate in rates(done, 5, seconds)]


def standby_lookups(report: Report, options: Options) -> None:
    """Lookups on a primary and on its standby, while another table is written."""
    seconds = options.pick(4, 0.5)
    noise = scratch() / "noise"
    noise.write_text("SET synchronous_commit = on;\nINSERT INTO other VALUES (0);")
    for side in PAIR:
        with _replicated(side) as (writer, reader):
            primary = ("-h", writer.run("SHOW unix_socket_directories"),
                       "-p", writer.run("SHOW port"))
            writer.run("UPDATE items SET k = -k WHERE k % 100 = 0")
            with pgbench("-R1000", "-f", noise, *primary):
                report.add("primary", side.name, "lookups/s", _lookups(seconds, *primary))
                report.add("standby", side.name, "lookups/s", _lookups(seconds))
