"""The key-value stores that are compared, each with a driver in C from key_value/."""
import mmap
import os
import shutil
import subprocess
import tempfile
from abc import ABC, abstractmethod
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path
from typing import ContextManager, Iterator

from cluster import Cluster, Regime
from compare import UNMEASURED, check_indexes
from load import scratch
from session import Session
from sides import MVPBT

# As in key_value/workload.h.
CLIENTS = 4
RECORD_BYTES = 8 + 1000


def _built(name: str) -> Path:
    return Path(os.environ["MVPBT_WORK"]) / "key_value" / name


class Ledger:
    """What a store must hold, and how much its clients have done: see key_value/workload.c."""
    LOADED, STOP, OPERATIONS, WRITES = range(4)

    def __init__(self, records: int) -> None:
        # In memory, or its pages would count among those that the store writes.
        self.file = tempfile.NamedTemporaryFile(dir="/dev/shm", prefix="mvpbt.")
        self.file.truncate(16 * records)
        if os.geteuid() == 0:
            shutil.chown(self.file.name, "nobody")
        self.words = memoryview(mmap.mmap(self.file.fileno(), 0)).cast("q")
        self.words[self.LOADED] = records


class Store(ABC):
    """Is loaded when it is made."""
    data: Path

    def __init__(self, name: str, records: int, regime: Regime) -> None:
        self.name = name
        self.regime = regime
        self.ledger = Ledger(records)

    @abstractmethod
    def opened(self, workload: str) -> ContextManager[int]:
        """Gives the id of the store's first process."""

    @abstractmethod
    def run(self, workload: str) -> None:
        """Runs the clients until the ledger says to stop, and then a checkpoint."""

    @abstractmethod
    def check_and_remove(self) -> None:
        """Fails unless the store holds exactly what was last written."""


class WiredTiger(Store):
    # Its manual advises smaller pages where amplification matters, but scans prefer the default.
    TABLES = {"WiredTiger LSM": "type=lsm",
              "WiredTiger B-tree": "type=file",
              "WiredTiger B-tree, 8 kB pages": "type=file,leaf_page_max=8KB"}

    def __init__(self, name: str, records: int, regime: Regime, logged: bool) -> None:
        super().__init__(name, records, regime)
        self.data = scratch()
        # Pages that are mapped would stay in memory, beyond the cache's size.
        self.config = (f"create,cache_size={regime.megabytes}MB,mmap=false,"
                       f"log=(enabled={str(logged).lower()})")
        table = f"key_format=q,value_format=u,{self.TABLES[name]}"
        subprocess.run(self._command("load", table), check=True)

    def _command(self, action: str, table_config: str = "") -> list[str]:
        return [str(_built("wiredtiger")), action, self.ledger.file.name, str(self.data),
                self.config, table_config]

    def _expect(self, news: str) -> None:
        assert self.process.stdout
        assert self.process.stdout.readline() == f"{news}\n".encode(), f"{self.name} has failed"

    @contextmanager
    def opened(self, workload: str) -> Iterator[int]:
        hint = f"access_pattern_hint={'none' if workload == 'E' else 'random'}"
        with subprocess.Popen(self._command(workload, hint), bufsize=0, stdin=subprocess.PIPE,
                              stdout=subprocess.PIPE) as self.process:
            try:
                self._expect("ready")
                yield self.process.pid
            except BaseException:
                self.process.kill()
                raise
        assert self.process.returncode == 0, f"{self.name} has failed"

    def run(self, workload: str) -> None:
        assert self.process.stdin
        self.process.stdin.write(b"\n")
        self._expect("done")

    def check_and_remove(self) -> None:
        subprocess.run(self._command("check"), check=True)
        shutil.rmtree(self.data)


class Mvpbt(Store):
    # WiredTiger does not fill new files of its log with zeros either.
    SIDE = MVPBT._replace(settings="wal_init_zero = off")

    def __init__(self, records: int, regime: Regime, logged: bool, covering: bool) -> None:
        super().__init__("MV-PBT" if covering else "MV-PBT, values in the table only",
                         records, regime)
        self.cluster = Cluster()
        self.data = self.cluster.data
        functions = Path(__file__).with_name("key_value") / "server.sql"
        with self.cluster.running(self.SIDE, UNMEASURED) as s:
            s.run(functions.read_text().replace("MODULE_PATHNAME", str(_built("key_value"))))
            self._session().run(
                f"CREATE {'' if logged else 'UNLOGGED'} TABLE records USING mvpbt_heap AS"
                " SELECT k, key_value_value(k) v"
                f" FROM generate_series(0, {records - 1}) age, key_value_key(age) k")
            s.run("CREATE UNIQUE INDEX by_key ON records USING mvpbt (k)"
                  + " INCLUDE (v)" * covering)
            s.run("CHECKPOINT")
            s.run("VACUUM (FREEZE, ANALYZE) records")

    def _session(self) -> Session:
        s = Session()
        s.run(f"SELECT key_value_attach('{self.ledger.file.name}')")
        return s

    @contextmanager
    def opened(self, workload: str) -> Iterator[int]:
        with self.cluster.running(self.SIDE, self.regime):
            self.environment = dict(os.environ)
            yield self.cluster.postmaster()

    def run(self, workload: str) -> None:
        os.environ.update(self.environment)
        sessions = [self._session() for _ in range(CLIENTS)]
        with ThreadPoolExecutor(CLIENTS) as threads:
            list(threads.map(Session.run, sessions,
                             [f"CALL key_value_run('by_key', '{workload}', {client})"
                              for client in range(CLIENTS)]))
        sessions[0].run("SELECT key_value_checkpoint()")

    def check_and_remove(self) -> None:
        with self.cluster.running(self.SIDE, UNMEASURED) as s:
            self._session().run("CALL key_value_check('by_key')")
            s.run("SET maintenance_work_mem = '1GB'")
            check_indexes(s, self.SIDE)
            assert not s.errors(), s.errors()
        self.cluster.remove()
