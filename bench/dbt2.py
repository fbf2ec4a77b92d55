"""TPC-C through DBT-2: its schema, loader, PL/pgSQL functions and driver."""
import os
import statistics
import subprocess
from contextlib import contextmanager
from functools import cache, partial
from typing import Iterator

import load
import plots
import tpcc
import turns
from cluster import CACHED, Cluster
from compare import Figures, check_errors, compare
from report import Options, Report, progress
from session import Session, old_snapshot
from sides import ABLATIONS, PAIR, Side

RATE = "new orders/min"

# DBT-2 numbers an order after it has raised the counter, and so skips one number.
CHECK = partial(tpcc.check, {"orders": "orders", "last_order": "d_next_o_id", "unused": "3001"})

# TPC-C has one new order in a hundred name an item that does not exist, and fail.
ROLLBACK = "item not found"


def _program(options: Options, name: str) -> str:
    assert options.dbt2
    return str(options.dbt2.resolve() / "install/bin" / f"dbt2-{name}")


@cache
def _loaded(options: Options, warehouses: int) -> Cluster:
    assert options.dbt2
    progress("loading DBT-2's data")
    run = partial(subprocess.run, check=True, stdout=subprocess.DEVNULL)
    cluster = Cluster()
    os.environ["DBT2DBNAME"] = "postgres"
    with cluster.running() as s:
        run([_program(options, "pgsql-create-tables")])
        run([_program(options, "datagen"), "--direct", "--pgsql", "--seed", "1",
             "-w", str(warehouses)])
        assert s.run("SELECT count(*) FROM stock") == 100_000 * warehouses, \
            "DBT-2 loads nothing without the locale en_US.utf8"
        run([_program(options, "pgsql-create-indexes")])
        run([_program(options, "pgsql-load-stored-procs"), "-t", "plpgsql",
             "-i", str(options.dbt2 / "storedproc/pgsql/pgsql")])
    return cluster


@contextmanager
def _driving(options: Options, warehouses: int) -> Iterator[None]:
    """Two connections for each processor, with no keying or thinking time."""
    no_waits = [word for wait in ("kt", "tt") for kind in "dnops"
                for word in (f"-{wait}{kind}", 0)]
    home = load.scratch()
    with load.driving([_program(options, "driver3"), "-a", "pgsql", "-b", "postgres",
                       "-d", "127.0.0.1", "-P", os.environ["PGPORT"], "-w", warehouses,
                       "-fpp", 2, "-l", 86400, "-outdir", home, *no_waits], home):
        yield
    log = "".join(path.read_text() for path in home.glob("mix-*"))
    assert log.count(",E,") < log.count(",C,") / 100, "transactions are failing"


def _rates(s: Session, runs: int, seconds: int) -> list[float]:
    return [60 * rate for rate in load.rates(partial(tpcc.new_orders, s), runs, seconds)]


def _check_errors(s: Session) -> None:
    check_errors([error for error in s.errors() if ROLLBACK not in error])


def dbt2(report: Report, options: Options) -> None:
    """TPC-C in both regimes, and with each feature off."""
    warehouses = options.pick(8, 2)

    def trial(case: str, s: Session, side: Side) -> Figures:
        s.run("SELECT pg_stat_reset()")
        before = tpcc.new_orders(s)
        with _driving(options, warehouses):
            turns.sleep(options.pick(10, 1))
            rates = _rates(s, 5, options.pick(6, 1))
        _check_errors(s)
        return {(case, RATE): rates, **tpcc.counters(s, side, case, tpcc.new_orders(s) - before)}

    data = _loaded(options, warehouses)
    for regime, sides in (CACHED, PAIR), (data.paper_regime(), PAIR + ABLATIONS):
        compare(report, data, regime, sides, partial(trial, regime.name), CHECK)
    plots.bars(report, RATE)


def dbt2_old_snapshot(report: Report, options: Options) -> None:
    """Ten minutes of TPC-C beside one old snapshot."""
    warehouses = options.pick(8, 2)

    def trial(s: Session, side: Side) -> Figures:
        old = old_snapshot()
        with _driving(options, warehouses):
            rates = _rates(s, 10, options.pick(60, 1))
        old.close()
        _check_errors(s)
        return {**{(str(minute), RATE): [rate] for minute, rate in enumerate(rates, 1)},
                ("minutes 5 to 10", RATE): [statistics.fmean(rates[5:])]}

    compare(report, _loaded(options, warehouses), CACHED, PAIR, trial, CHECK,
            repeats=options.pick(3, 1))
    plots.lines(report, RATE, "minute", "new orders a minute")
