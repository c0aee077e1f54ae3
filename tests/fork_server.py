"""Starts the processes of a daemon as forks of one that has already imported everything.

A service spends seconds on importing SciPy, LAL and Numba and on loading its kernels, and the tests
start some hundreds. A fork takes milliseconds. It is a process like any other: a child of whoever
asked for it, with the arguments, environment, folder and descriptors that were asked for, which
runs `python -m stream_rp_services` to its end. A forked `run` forks its services in the same way.

What a fork cannot show is a fault in the imports, or the effect of a variable that is read only
as Python or a library starts. A test of those passes ``fresh=True`` to `Lab.service`.
"""

import atexit
import ctypes
import fcntl
import gc
import importlib
import inspect
import json
import os
import pkgutil
import runpy
import socket
import subprocess
import sys
import tempfile
from contextlib import contextmanager
from dataclasses import asdict
from pathlib import Path

import compiling

COMMAND = [sys.executable, "-m", "stream_rp_services"]
_FEW_SAMPLES = 100
_SUPERVISORS = ("run", "demo")
_PR_SET_CHILD_SUBREAPER = 36
"""From linux/prctl.h."""
_MOST_BYTES = 2**18
_MOST_DESCRIPTORS = 16


def keep_freed_memory():
    """Have glibc reuse large arrays' pages, which it would return and then fault in again."""
    trim_threshold, mmap_threshold = -1, -3  # From malloc.h.
    if mallopt := getattr(ctypes.CDLL(None), "mallopt", None):
        mallopt(trim_threshold, 2**28)
        mallopt(mmap_threshold, 2**25)


def sample_less():
    """Sample posteriors only in the tests that give --posteriors, and then quickly.

    They would take most of the others' time. A fresh process, as in the tutorial, has the defaults.
    """
    from stream_rp.inference import posterior
    from stream_rp.settings import AlertSettings

    posterior.SAMPLES = _FEW_SAMPLES
    defaults = asdict(AlertSettings()) | {"posteriors": False}
    AlertSettings.__init__.__defaults__ = tuple(defaults.values())


@contextmanager
def forking():
    """Start a server, and yield a stand-in for `subprocess.Popen` that uses it."""
    ours, theirs = socket.socketpair(type=socket.SOCK_SEQPACKET)
    with theirs:
        server = subprocess.Popen(
            [sys.executable, __file__, str(theirs.fileno())],
            stdin=subprocess.DEVNULL,
            pass_fds=[theirs.fileno()],
            env=os.environ | {"OPENBLAS_NUM_THREADS": "1"},  # Threads do not survive a fork.
        )
    with server, ours:
        yield _popen_through(ours)


def _popen_through(server):
    """Return a `Popen` that has `server` start the commands of stream-rp, and no others."""

    class Popen(subprocess.Popen):
        def _execute_child(self, *values):
            given = inspect.signature(super()._execute_child).bind(*values).arguments
            if list(given["args"][:3]) != COMMAND:
                return super()._execute_child(*values)
            streams = enumerate(given[end] for end in ("p2cread", "c2pwrite", "errwrite"))
            descriptors = {number: number if own == -1 else own for number, own in streams}
            descriptors |= {number: number for number in given["pass_fds"]}
            request = {
                "arguments": list(given["args"][3:]),
                "environment": dict(given["env"] or os.environ),
                "folder": str(Path(given["cwd"] or ".").absolute()),
                "numbers": list(descriptors),
                "new_session": given["start_new_session"],
            }
            self.pid = _ask(server, request, list(descriptors.values()))
            self._child_created = True
            ends = "p2cread", "p2cwrite", "c2pread", "c2pwrite", "errread", "errwrite"
            return self._close_pipe_fds(*(given[end] for end in ends))

    return Popen


def _ask(server, request, descriptors):
    """Return the id of a new process, which is a child of this one.

    The server leaves it an orphan, and Linux gives an orphan to the nearest ancestor that is a
    "subreaper". So signals and exit statuses need no go-between.
    """
    prctl = ctypes.CDLL(None).prctl
    prctl(_PR_SET_CHILD_SUBREAPER, 1, 0, 0, 0)
    try:
        socket.send_fds(server, [json.dumps(request).encode()], descriptors)
        process_id, orphaned = server.recv(16), server.recv(16)
    finally:
        prctl(_PR_SET_CHILD_SUBREAPER, 0, 0, 0, 0)
    assert orphaned, "the fork server has ended: see its standard error"
    return int(process_id)


def _serve(client):
    """Fork for each request until the client has gone. This returns only in the new processes."""
    while True:
        text, descriptors, *_ = socket.recv_fds(client, _MOST_BYTES, _MOST_DESCRIPTORS)
        if not text:
            os._exit(0)
        if not (go_between := os.fork()):
            if process_id := os.fork():
                client.send(b"%d" % process_id)
                os._exit(0)
            client.close()
            return _become(descriptors, **json.loads(text))
        os.waitpid(go_between, 0)
        client.send(b"orphaned")
        for descriptor in descriptors:
            os.close(descriptor)


def _become(descriptors, *, arguments, environment, folder, numbers, new_session):
    """Give this process what `subprocess.Popen` would have given a new one."""
    # They are first moved out of the way, since one may have the number that another is to get.
    above = max(*descriptors, *numbers) + 1
    moved = [fcntl.fcntl(descriptor, fcntl.F_DUPFD, above) for descriptor in descriptors]
    for descriptor in descriptors:
        os.close(descriptor)
    for descriptor, number in zip(moved, numbers, strict=True):
        os.dup2(descriptor, number)
        os.close(descriptor)
    if new_session:
        os.setsid()
    os.chdir(folder)
    os.environ.clear()
    os.environ.update(environment)
    sys.argv[1:] = arguments


def _warm_up():
    """Import what the services do, and load the kernels by searching for one signal."""
    import stream_rp

    own = (module.name for module in pkgutil.walk_packages(stream_rp.__path__, "stream_rp."))
    roles = "ingest", "worker", "refactorizer", "events", "dashboard"
    services = "cli.main", "bus.embedded", *(f"{role}.service" for role in roles)
    for name in (*own, *(f"stream_rp_services.{name}" for name in services)):
        importlib.import_module(name)

    import oracle
    from helpers import GPS, bank_around
    from stream_rp.io.banks import write_bank

    bank = bank_around(20, 12)
    signal = oracle.signal(oracle.template(bank, 0, 16), 12.3, snr=20)
    strain = {
        name: (oracle.noise(16, seed) + signal, GPS, oracle.RATE)
        for seed, name in enumerate(("H1", "L1"))
    }
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        write_bank(folder / "bank.hdf", bank, {})
        options = {"psd": oracle.DESIGN, "out": folder / "out", "threads": 1}
        stream_rp.find_candidates(strain, bank=folder / "bank.hdf", **options)
    gc.freeze()  # Otherwise each fork's collector would go through all of it, and so copy it.


def _leave(statuses):
    """End without taking the modules apart, which would copy every page that the fork shares."""
    sys.stdout.flush()
    sys.stderr.flush()
    os._exit(statuses[-1])


def _main():
    statuses = [1]  # As after an exception.
    atexit.register(_leave, statuses)  # The first to be registered runs last.
    keep_freed_memory()
    sample_less()
    with compiling.taking_turns():
        _warm_up()
    _serve(socket.socket(fileno=int(sys.argv[1])))
    if sys.argv[1] in _SUPERVISORS:
        # Only an ancestor can adopt a process, so a supervisor needs a server of its own.
        ours, theirs = socket.socketpair(type=socket.SOCK_SEQPACKET)
        if os.fork():
            theirs.close()
            subprocess.Popen = _popen_through(ours)
        else:
            ours.close()
            _serve(theirs)
    try:
        runpy.run_module("stream_rp_services", run_name="__main__")
    except SystemExit as end:
        statuses.append(end.code or 0)


if __name__ == "__main__":
    _main()
