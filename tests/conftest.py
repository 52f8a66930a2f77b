import functools
import gc
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import hypothesis
import jax
import pytest

os.environ["MPLBACKEND"] = "Agg"
hypothesis.settings.register_profile("quick", max_examples=25, deadline=None, derandomize=True)
hypothesis.settings.load_profile("quick")
ROOT = Path(__file__).parent.parent
# Compilation is half of the suite's time, so ask less of the optimiser.
QUICK_COMPILATION = (
    "--xla_cpu_parallel_codegen_split_count=1 --xla_backend_optimization_level=1 "
    "--xla_llvm_disable_expensive_passes=true"
)


def pytest_configure(config):
    gc.set_threshold(50_000)  # tracing makes many objects and little garbage
    os.environ.setdefault("XLA_FLAGS", QUICK_COMPILATION)
    if worker := os.environ.get("PYTEST_XDIST_WORKER"):
        if hasattr(os, "sched_setaffinity"):
            # XLA starts a thread for each core that it sees, and idle ones spin.
            cores = sorted(os.sched_getaffinity(0))
            count = min(int(os.environ["PYTEST_XDIST_WORKER_COUNT"]), len(cores))
            os.sched_setaffinity(0, cores[int(worker.removeprefix("gw")) % count :: count])
        return
    # Workers, notebooks and scripts share their compiled programs for the length of the run.
    cache = tempfile.TemporaryDirectory()
    config.add_cleanup(cache.cleanup)
    os.environ["JAX_COMPILATION_CACHE_DIR"] = cache.name
    os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0"


@pytest.fixture(autouse=True, scope="session")
def lowered_for_cuda():
    """The first time that a test calls a program, its wide form must also lower for a GPU."""
    from jaxdesign.core import compilation, hardware

    run, lowered = compilation._run, set()

    def lower_then_run(function, static, arguments, effort):
        if function not in lowered:
            leaves, layout = jax.tree.flatten(arguments)
            with hardware.stepping(hardware.WIDE):
                bound = functools.partial(function, **static)
                traced = compilation._traced(bound, layout, leaves, effort)[1]
            if "callback" not in str(traced.jaxpr):  # which needs the device's own runtime
                assert traced.lower(lowering_platforms=("cuda",)).as_text()
                lowered.add(function)
        return run(function, static, arguments, effort)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(compilation, "_run", lower_then_run)
        yield


@pytest.fixture
def key():
    return jax.random.key(0)


@pytest.fixture
def python():
    """Start a script in a fresh interpreter."""
    started = []

    def start(script, *arguments, **environment):
        environment = {**os.environ, "PYTHONPATH": str(ROOT), **environment}
        command = [sys.executable, "-c", script, *map(str, arguments)]
        started.append(
            subprocess.Popen(command, env=environment, stdout=subprocess.PIPE, text=True)
        )
        return started[-1]

    yield start
    for process in started:
        process.kill()
        process.communicate()


@pytest.fixture(scope="session")
def compilations_so_far():
    seen = []

    def listen(event, *_, **__):
        if event.endswith("backend_compile_duration"):
            seen.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    return seen


@pytest.fixture
def compilations(compilations_so_far):
    """A list that grows by one at each compilation."""
    compilations_so_far.clear()
    return compilations_so_far
