"""Runs the experiments named on the command line."""
import sys
from typing import Callable

import bulk
import churn
import old_snapshot
import serializable
from report import Report

EXPERIMENTS: dict[str, Callable[[Report], None]] = {
    "range_sum": bulk.range_sum,
    "build": bulk.build,
    "scale": bulk.scale,
    "long_chain": old_snapshot.long_chain,
    "queue": old_snapshot.queue,
    "paused_query": churn.paused_query,
    "steady": churn.steady,
    "aborts": serializable.aborts,
}

if __name__ == "__main__":
    names = sys.argv[1:]
    if not names or not set(names) <= set(EXPERIMENTS):
        sys.exit("Name one or more of: " + " ".join(EXPERIMENTS))
    for name in names:
        report = Report(name)
        EXPERIMENTS[name](report)
        report.save()
