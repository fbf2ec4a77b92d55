"""Running one workload on every side, each in a cluster of its own."""
import os
import threading
from collections import Counter
from contextlib import ExitStack, closing
from functools import partial
from typing import Callable

import turns
from cluster import CACHED, Cluster, Regime
from report import Report, progress
from session import Session
from sides import Side

# What a trial measures: the runs for each case and unit.
Figures = dict[tuple[str, str], list[float]]
Trial = Callable[[Session, Side], Figures]
Step = Callable[[Session, Side], None]

UNMEASURED = Regime("unmeasured", 512)


def _schema(s: Session) -> list[object]:
    """Each constraint and each index, apart from its method."""
    return s.rows("SELECT relname, conname, contype, conkey, confrelid, confkey, convalidated"
                  " FROM pg_constraint JOIN pg_stat_user_tables ON relid = conrelid ORDER BY 1, 2"
                  ) + s.rows("SELECT indexrelname, indkey::text, indisunique, indisvalid"
                             " FROM pg_stat_user_indexes JOIN pg_index USING (indexrelid)"
                             " ORDER BY 1")


def check_moved(s: Session) -> None:
    """Every table is mvpbt_heap, and every index a version-aware mvpbt."""
    left = s.rows("SELECT relid::regclass FROM pg_stat_user_tables JOIN pg_class c ON c.oid = relid"
                  " JOIN pg_am a ON a.oid = relam WHERE relkind = 'r' AND amname <> 'mvpbt_heap'"
                  " UNION ALL SELECT indexrelid::regclass FROM pg_stat_user_indexes EXCEPT"
                  " SELECT indexrelid::regclass FROM mvpbt_stat_indexes WHERE mode = 'mvpbt'")
    assert not left, f"not on mvpbt: {left}"


def adopt_tables(s: Session, side: Side) -> None:
    """Moves the whole schema as a user would. B-tree's side stays as it was loaded."""
    if side.library == "mvpbt":
        before = _schema(s)
        for table, in s.rows("SELECT relid FROM pg_stat_user_tables ORDER BY 1"):
            s.run(f"CALL mvpbt_adopt({table})")
        check_moved(s)
        assert _schema(s) == before, "the move has changed a constraint or an index"
    if side.index_options:
        for index, in s.rows("SELECT indexrelid::regclass::text FROM pg_stat_user_indexes"):
            s.run(f"ALTER INDEX {index} SET ({side.index_options})")
            s.run(f"REINDEX INDEX {index}")
    s.run("CHECKPOINT")
    s.run("VACUUM (FREEZE, ANALYZE)")


def check_errors(errors: list[str]) -> None:
    assert not errors, Counter(errors).most_common(5)


def check_indexes(s: Session, side: Side) -> None:
    if side.index_method == "mvpbt":
        problems = s.rows("SELECT mvpbt_check(indexrelid) FROM mvpbt_stat_indexes")
        assert not problems, problems


def _read_everything(s: Session) -> None:
    s.run("CREATE EXTENSION pg_prewarm")
    s.run("SELECT pg_prewarm(relid) FROM pg_stat_user_tables UNION ALL"
          " SELECT pg_prewarm(indexrelid) FROM pg_stat_user_indexes")


def _drop_cache_each_second(cluster: Cluster) -> None:
    while True:
        cluster.drop_cache()
        turns.sleep(1)


def _play(cluster: Cluster, regime: Regime, side: Side, trial: Trial) -> Figures:
    if regime.drops_cache:
        threading.Thread(target=_drop_cache_each_second, args=[cluster], daemon=True).start()
    return trial(Session(), side)


def _run_sides(original: Cluster, regime: Regime, sides: list[Side], trial: Trial, check: Step,
               turn: float, prepare: Step) -> list[Figures]:
    clusters = {side: Cluster(original) for side in sides}
    for side, cluster in clusters.items():
        progress(f"{regime.name}: preparing {side.name}")
        with cluster.running(side, UNMEASURED) as s:
            prepare(s, side)
    os.sync()

    with ExitStack() as stack:
        players = []
        for side, cluster in clusters.items():
            s = stack.enter_context(cluster.running(side, regime))
            if regime is CACHED:
                _read_everything(s)
            players.append(stack.enter_context(closing(turns.Player(
                cluster.postmaster(), partial(_play, cluster, regime, side, trial)))))
        results = turns.take_turns(players, turn, regime.name)

    for side, cluster in clusters.items():
        progress(f"{regime.name}: checking {side.name}")
        with cluster.running(side, UNMEASURED) as s:
            s.run("SET maintenance_work_mem = '512MB'")
            check(s, side)
        cluster.remove()
    return results


def compare(report: Report, original: Cluster, regime: Regime, sides: list[Side], trial: Trial,
            check: Step = check_indexes, turn: float = 0.25, repeats: int = 1,
            prepare: Step = adopt_tables) -> None:
    """Each repeat starts from the original. A trial takes its time from turns.now()."""
    runs: dict[tuple[str, str], dict[Side, list[float]]] = {}
    for _ in range(repeats):
        results = _run_sides(original, regime, sides, trial, check, turn, prepare)
        for side, figures in zip(sides, results):
            for name, values in figures.items():
                runs.setdefault(name, {}).setdefault(side, []).extend(values)
    for (case, unit), by_side in runs.items():
        for side, values in by_side.items():
            report.add(case, side.name, unit, values)
