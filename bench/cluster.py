"""Throw-away clusters, and the regimes that they run under."""
import os
import pwd
import shutil
import socket
import subprocess
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Iterator, NamedTuple, Optional, Sequence

from load import scratch
from session import Session
from sides import BTREE, MVPBT, Side

SETTINGS = """
max_wal_size = 8GB
synchronous_commit = off
max_parallel_workers_per_gather = 0
jit = off
"""


class Regime(NamedTuple):
    name: str
    megabytes: int  # shared_buffers and mvpbt.buffer_size together
    drops_cache: bool = False

    def settings(self, side: Side) -> str:
        """mvpbt's buffer gets an eighth of the memory, up to its default size."""
        buffer = min(self.megabytes // 8, 64) if side.library == "mvpbt" else 0
        return (f"shared_preload_libraries = '{side.library}'\n"
                f"shared_buffers = {self.megabytes - buffer}MB\n"
                + f"mvpbt.buffer_size = {buffer}MB\n" * (buffer > 0) + side.settings)


CACHED = Regime("cached", 4096)


def _unprivileged(*command: object) -> None:
    """The server refuses to run as root."""
    nobody = pwd.getpwnam("nobody") if os.geteuid() == 0 else None
    subprocess.run([str(word) for word in command], check=True, stdout=subprocess.DEVNULL,
                   cwd=os.environ["MVPBT_WORK"], user=nobody.pw_uid if nobody else None,
                   group=nobody.pw_gid if nobody else None)


def _free_port() -> int:
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return int(probe.getsockname()[1])


def drop_cache(data: Path) -> None:
    """Has the kernel forget the files under a directory."""
    for directory, _, names in os.walk(data):
        for name in names:
            with suppress(FileNotFoundError), open(f"{directory}/{name}", "rb", 0) as file:
                os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)


class Cluster:
    """A data directory, new or a copy. Clients reach the one started last."""

    def __init__(self, original: Optional["Cluster"] = None) -> None:
        self.home = scratch()
        self.data = self.home / "data"
        if os.geteuid() == 0:
            shutil.chown(self.home, "nobody")
        if original:
            _unprivileged("cp", "-a", original.data, self.data)
            return
        password = self.home / "password"
        password.write_text(os.environ.setdefault("PGPASSWORD", os.urandom(16).hex()))
        _unprivileged("initdb", "--no-sync", "--auth-local=trust", "--auth-host=scram-sha-256",
                      f"--pwfile={password}", "--username=postgres", "--encoding=UTF8",
                      "--locale=C", self.data)
        with open(self.data / "postgresql.conf", "a") as out:
            out.write(SETTINGS + "include '../regime.conf'\n")

    def remove(self) -> None:
        shutil.rmtree(self.home)

    def paper_regime(self, share: int = 5) -> Regime:
        """Memory for one in so many parts of the data, and no help from the kernel's cache."""
        databases = [sum(file.stat().st_size for file in database.iterdir())
                     for database in (self.data / "base").iterdir()]
        return Regime("paper's", max(max(databases) // 2**20 // share, 16), drops_cache=True)

    def drop_cache(self) -> None:
        drop_cache(self.data)

    def postmaster(self) -> int:
        return int((self.data / "postmaster.pid").read_text().split()[0])

    @contextmanager
    def running(self, side: Side = BTREE, regime: Regime = CACHED,
                under: Sequence[str] = ()) -> Iterator[Session]:
        port = _free_port()
        (self.home / "regime.conf").write_text(
            f"listen_addresses = '127.0.0.1'\nport = {port}\n"
            f"unix_socket_directories = '{self.home}'\n{regime.settings(side)}\n")
        os.environ.update(PGHOST=str(self.home), PGPORT=str(port), PGUSER="postgres",
                          PGDATABASE="postgres")
        _unprivileged(*under, os.path.join(side.bindir, "pg_ctl"), "start", "-D", self.data,
                      "-l", self.home / "log")
        try:
            session = Session()
            if side.library and not session.run("SELECT pg_is_in_recovery()"):
                session.run(f"CREATE EXTENSION IF NOT EXISTS {side.library}")
            yield session
        finally:
            _unprivileged("pg_ctl", "stop", "-t", 600, "-D", self.data)


@contextmanager
def shared_cluster(side: Side = MVPBT) -> Iterator[Session]:
    """One cached cluster, in which each side has a table."""
    cluster = Cluster()
    with cluster.running(side) as session:
        yield session
    cluster.remove()
