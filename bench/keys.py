"""Tables that are read through their primary keys, with every constraint in place."""
import subprocess
from functools import partial

import load
import turns
from cluster import CACHED, Cluster
from compare import Figures, check_errors, check_indexes, compare
from report import Options, Report, progress
from session import Session, old_snapshot
from sides import PAIR, Side

BATCH = 100
OLDEST = f"SELECT id, topic, body FROM outbox ORDER BY id LIMIT {BATCH}"


def _check_balances(s: Session, side: Side) -> None:
    """Each transaction adds one amount to all four tables."""
    sums, = s.rows("SELECT (SELECT sum(abalance) FROM pgbench_accounts),"
                   " (SELECT sum(tbalance) FROM pgbench_tellers),"
                   " (SELECT sum(bbalance) FROM pgbench_branches),"
                   " (SELECT sum(delta) FROM pgbench_history)")
    assert len(set(sums)) == 1, f"{side.name}'s balances differ: {sums}"
    check_indexes(s, side)


def pgbench(report: Report, options: Options) -> None:
    """pgbench with foreign keys, moved whole by mvpbt_adopt."""
    def trial(s: Session, side: Side) -> Figures:
        with load.pgbench("-c4", "-j2") as done:
            rates = partial(load.rates, done, 5)
            turns.sleep(options.pick(3, 1))
            figures = {("no old snapshot", "transactions/s"): rates(options.pick(6, 1))}
            old = old_snapshot()
            before = done()
            for count in options.pick((80_000, 160_000), (5_000, 10_000)):
                while done() < before + count:
                    turns.sleep(0.1)
                figures[f"{count} under an old snapshot", "transactions/s"] = rates(
                    options.pick(2, 1))
            old.close()
        check_errors(s.errors())
        return figures

    data = Cluster()
    with data.running():
        subprocess.run(["pgbench", "-i", "--foreign-keys", f"-s{options.pick(10, 4)}"],
                       check=True, capture_output=True)
    compare(report, data, CACHED, PAIR, trial, _check_balances)
    data.remove()


def _post(rows: int) -> str:
    return ("INSERT INTO outbox (topic, body) SELECT 'orders', jsonb_build_object('order', i,"
            f" 'note', repeat('x', 50)) FROM generate_series(1, {rows}) i")


def outbox(report: Report, options: Options) -> None:
    """The buffers that reading an outbox in key order takes, under an old snapshot."""
    messages = options.pick(100_000, 10_000)

    def trial(s: Session, side: Side) -> Figures:
        old = old_snapshot()
        reads = []
        for number in range(messages // BATCH):
            s.run(_post(BATCH))
            plan = s.run(f"EXPLAIN (ANALYZE, BUFFERS, FORMAT JSON) {OLDEST}")[0]["Plan"]
            reads.append(plan["Shared Hit Blocks"] + plan["Shared Read Blocks"])
            ids = [row[0] for row in s.rows(OLDEST)]
            assert ids == list(range(number * BATCH + 1, (number + 1) * BATCH + 1)), ids
            s.run(f"DELETE FROM outbox WHERE id = ANY (ARRAY{ids}::bigint[])")
        old.close()
        progress(f"{side.name} reads by {s.scan_node(OLDEST)['Node Type']}")
        return {(f"after {messages} messages", "buffers"): reads[-21:]}

    data = Cluster()
    with data.running() as s:
        s.run("CREATE TABLE outbox (id bigserial PRIMARY KEY, topic text NOT NULL,"
              " body jsonb NOT NULL, created timestamptz NOT NULL DEFAULT now())")
        s.run(_post(10 * BATCH))
    compare(report, data, CACHED, PAIR, trial)
    data.remove()
