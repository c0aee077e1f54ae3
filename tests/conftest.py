import gc
import logging
import os
from pathlib import Path

import pytest
from threadpoolctl import threadpool_limits

import compiling
import fork_server
from lab import ROOT, Lab, lacking
from scheduling import pytest_collection_modifyitems  # noqa: F401
from stream_rp.core.cache import user_cache
from stream_rp_services.cli.main import main


@pytest.fixture(scope="session", autouse=True)
def _one_blas_thread():
    import scipy.linalg  # noqa: F401

    with threadpool_limits(1):
        yield


@pytest.fixture(scope="session", autouse=True)
def _own_cache():
    """Keep the tests' banks out of the user's cache. The compiled kernels are still shared.

    All processes and runs share one folder. An entry is named by its templates and by the code
    that made it, so none can be stale.
    """
    with pytest.MonkeyPatch.context() as patch:
        usual = Path(user_cache()).expanduser()
        for name, folder in (("NUMBA_CACHE_DIR", usual), ("MPLCONFIGDIR", usual / "matplotlib")):
            patch.setenv(name, os.environ.get(name) or str(folder))
        patch.setenv("XDG_CACHE_HOME", str(ROOT / "build" / "test-cache"))
        yield


@pytest.fixture(scope="session", autouse=True)
def _less_overhead():
    fork_server.keep_freed_memory()
    fork_server.sample_less()
    gc.freeze()  # Otherwise each full collection goes through all that has been imported.
    with compiling.taking_turns():
        yield


@pytest.fixture(autouse=True)
def _bus_is_heard():
    """`run` quietens the bus's log for the rest of its process, which may be a test's."""
    yield
    logging.getLogger("stream_rp_services.bus").setLevel(logging.NOTSET)


@pytest.fixture(scope="session")
def data():
    """The folder of reference data, which is not part of the project."""
    default = Path(__file__).resolve().parents[2] / "shared" / "data"
    folder = Path(os.environ.get("STREAM_RP_TEST_DATA", default))
    if not folder.is_dir():
        lacking("the reference data are absent: set STREAM_RP_TEST_DATA")
    return folder


@pytest.fixture
def gracedb():
    from gracedb_stand_in import serving

    with serving() as server:
        yield server


@pytest.fixture(scope="session")
def popen():
    """A `subprocess.Popen` that starts the commands of stream-rp without their imports."""
    with fork_server.forking() as stand_in:
        yield stand_in


@pytest.fixture
def lab(tmp_path, popen):
    """Starts processes, and ends them and shows their logs when the test is over."""
    with Lab(tmp_path, popen) as started:
        yield started


@pytest.fixture
def cli(capfd):
    """Run a command in this process, check its status, and return what it printed."""

    def run(*args, status=0):
        capfd.readouterr()
        result = main([str(arg) for arg in args])
        printed = capfd.readouterr()
        assert result == status, printed.err
        if status == 2:
            assert len(printed.err.strip().splitlines()) == 1, printed.err
            return printed.err
        return printed.out

    return run
