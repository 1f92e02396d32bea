import importlib

import numpy as np
from numba.core.compiler_lock import global_compiler_lock

from app import compiled
from tests.processes.harness import wait_for

KERNELS = """
from app.compiled import kernel

@kernel
def doubled(value):
    return 2 * value

@kernel
def total(values):
    return doubled(values[0]) + values[1]
"""


def test_a_kernel_answers_while_the_compiler_is_busy_and_is_compiled_afterwards(tmp_path, monkeypatch):
    (tmp_path / "new_kernels.py").write_text(KERNELS)
    monkeypatch.syspath_prepend(tmp_path)
    total = importlib.import_module("new_kernels").total
    with global_compiler_lock, compiled.without_waiting():
        assert (total(np.array([1.0, 3.0])), total.signatures) == (5, [])
    wait_for(lambda: total.signatures)
    assert total(np.array([1.0, 3.0])) == 5
