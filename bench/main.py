"""Runs the experiments named on the command line."""
import argparse
from pathlib import Path
from typing import Callable

import bulk
import chbenchmark
import churn
import dbt2
import inserts
import job_queues
import key_value
import keys
import large
import many_indexes
import move
import old_snapshot
import plans
import reports
import serializable
import standby
import wal
import writers
import ycsb
from report import Options, Report

EXPERIMENTS: list[Callable[[Report, Options], None]] = [
    keys.pgbench,
    job_queues.job_queues, keys.outbox, inserts.uuid_key, move.move,
    plans.plans, reports.reports, reports.large_reports,
    chbenchmark.ch, dbt2.dbt2, dbt2.dbt2_old_snapshot,
    ycsb.ycsb, ycsb.partitions, ycsb.point, key_value.key_value,
    inserts.uuids, inserts.latency, inserts.write_pattern,
    old_snapshot.long_chain, old_snapshot.queue,
    churn.paused_query, churn.steady, large.large_merge,
    bulk.bulk_writes, bulk.range_sum, bulk.build, bulk.scale, bulk.cancel,
    serializable.aborts, writers.writers,
    wal.update_wal, many_indexes.many_indexes, standby.standby_cancels, standby.standby_lookups,
]


def main() -> None:
    named = {experiment.__name__: experiment for experiment in EXPERIMENTS}
    parser = argparse.ArgumentParser(
        prog="bench/run", formatter_class=argparse.RawDescriptionHelpFormatter,
        epilog="experiments:\n" + "\n".join(
            f"  {name:19}{experiment.__doc__}" for name, experiment in named.items()))
    parser.add_argument("--quick", action="store_true",
                        help="small and short; writes to results/bench")
    parser.add_argument("--dbt2", type=Path, metavar="DIR",
                        help="DBT-2's source tree, installed into DIR/install")
    parser.add_argument("--benchbase", type=Path, metavar="DIR",
                        help="the directory of benchbase.jar")
    parser.add_argument("--rows", type=int, metavar="N",
                        help="the larger size of large_merge")
    parser.add_argument("--baseline", type=Path, metavar="DIR",
                        help="for reports: what scripts/stage printed in another checkout")
    parser.add_argument("names", nargs="+", choices=named, metavar="EXPERIMENT")
    arguments = parser.parse_args()
    for name in arguments.names:
        if name.startswith("dbt2") and not arguments.dbt2:
            parser.error(f"{name} needs --dbt2")
        if name == "ch" and not arguments.benchbase:
            parser.error(f"{name} needs --benchbase")

    options = Options(arguments.quick, arguments.dbt2, arguments.benchbase, arguments.rows,
                      arguments.baseline)
    for name in arguments.names:
        report = Report(name, options.quick)
        try:
            named[name](report, options)
        finally:
            report.save()


if __name__ == "__main__":
    main()
