import asyncio
import importlib
import os
import subprocess
import sys
import threading
from types import SimpleNamespace

import numpy as np
import pytest
from numba.core.compiler_lock import global_compiler_lock

from app import compiled, kernel_cache
from app.api.concurrency.pools import Pool, WorkPools
from app.api.predictions.forecast_runner import ForecastRunner
from app.services.predictions import forecasts
from tests.processes.harness import wait_for

KERNELS = """
from app.compiled import kernel

@kernel
def doubled(value):
    return 2 * value

@kernel
def total(values):
    return doubled(values[0]) + values[1]

@kernel
def ratio(above, below=4.0):
    return above / below
"""


@pytest.fixture
def kernels(tmp_path, monkeypatch):
    (tmp_path / "new_kernels.py").write_text(KERNELS)
    monkeypatch.syspath_prepend(tmp_path)
    yield importlib.import_module("new_kernels")
    del sys.modules["new_kernels"]


@pytest.fixture
def filler_ends(monkeypatch):
    """As in an API process whose compiler is at work until the event is set."""
    ended = threading.Event()
    monkeypatch.setattr(compiled._Process, "filler", SimpleNamespace(is_at_work=lambda: not ended.is_set()))
    monkeypatch.setattr(compiled._Process, "if_missing", compiled.IfMissing.INTERPRET)
    yield ended
    ended.set()


def in_another_process(folder, script, first="", **environment):
    command = [
        sys.executable,
        "-c",
        f"{first}import sys; sys.path.append({str(folder)!r}); from new_kernels import *; {script}",
    ]
    return subprocess.run(command, env=os.environ | environment, capture_output=True, text=True, check=True).stdout


def test_a_kernel_answers_while_the_compiler_is_busy_and_is_compiled_afterwards(kernels):
    total = kernels.total
    with global_compiler_lock, compiled.without_waiting():
        assert (total(np.array([1.0, 3.0])), total.signatures) == (5, [])
    wait_for(lambda: total.signatures)
    assert total(np.array([1.0, 3.0])) == 5


def test_plain_python_answers_as_compiled_code_does_or_not_at_all(kernels, filler_ends):
    quarter = kernels.ratio(np.float64(1))
    assert (quarter, type(quarter)) == (0.25, float)
    with pytest.raises(compiled.NotCompiled) as missing:
        kernels.ratio(1.0, 0.0)
    filler_ends.set()
    missing.value.ready.result()
    with compiled._set(compiled._if_missing, compiled.IfMissing.WAIT):
        assert kernels.ratio(1.0, 0.0) == np.inf


def test_long_work_waits_for_another_process_to_compile_and_holds_no_permit(kernels, filler_ends, tmp_path):
    async def ask():
        pools = WorkPools(database=None, slow_permits=1)
        waiting = [asyncio.create_task(pools.run(Pool.MEALS, 1, lambda: kernels.doubled(2.0))) for _ in range(3)]
        await asyncio.sleep(0)
        assert await asyncio.wait_for(pools.run(Pool.MEALS, 1, lambda: "free"), 60) == "free"
        assert not any(each.done() for each in waiting)
        waiting.pop().cancel()
        await asyncio.to_thread(in_another_process, tmp_path, "doubled(1.0)")
        return await asyncio.wait_for(asyncio.gather(*waiting), 60)

    assert asyncio.run(ask()) == [4, 4]
    assert kernels.doubled.stats.cache_hits.total() == 1


def test_a_forecast_is_interpreted_off_the_event_loop_and_runs_on_it_once_compiled(kernels, filler_ends, monkeypatch):
    monkeypatch.setattr(forecasts, "needs_loading", lambda *_: False)
    runner = ForecastRunner(context=None, pools=WorkPools(database=None, slow_permits=1), served=None)
    batch = SimpleNamespace(
        tenant_id=1, patients=["p"], question=SimpleNamespace(method=SimpleNamespace(is_slow=False))
    )

    loop_thread = threading.current_thread()

    def answer(*_):
        return kernels.doubled(2.0), threading.current_thread() is loop_thread

    assert asyncio.run(asyncio.wait_for(runner._run(answer, batch), 60)) == (4, False)
    filler_ends.set()
    wait_for(lambda: kernels.doubled.signatures)
    assert asyncio.run(runner._run(answer, batch)) == (4, True)


def test_portable_kernels_load_on_another_processor_after_their_source_was_touched(kernels, tmp_path):
    portable = {kernel_cache.PORTABLE_FOLDER_VARIABLE: str(tmp_path / "portable")}
    script = "doubled(1.0); print(doubled.stats.cache_hits.total())"
    assert in_another_process(tmp_path, script, **portable) == "0\n"
    os.utime(tmp_path / "new_kernels.py", (0, 0))
    elsewhere = "import llvmlite.binding as llvm; llvm.get_host_cpu_name = lambda: 'another'; "
    assert in_another_process(tmp_path, elsewhere + script, **portable) == "1\n"


def test_a_kernel_is_compiled_again_when_the_file_of_any_other_has_changed(kernels, tmp_path):
    script = "doubled(1.0); print(doubled.stats.cache_hits.total())"
    assert [in_another_process(tmp_path, script) for _ in range(2)] == ["0\n", "1\n"]
    upgrade = (
        "from pathlib import Path; read = Path.read_bytes; "
        "Path.read_bytes = lambda file: read(file) + b'#' * (file.name == 'insulin.py'); "
    )
    assert in_another_process(tmp_path, script, first=upgrade) == "0\n"
