"""events.ts compiles against the types that openapi-typescript generates from the document."""

import shutil
import subprocess
from pathlib import Path

import pytest

HERE = Path(__file__).parent
TOOLS = HERE.parents[1] / "build" / "typescript" / "node_modules" / ".bin"


@pytest.mark.skipif(not TOOLS.is_dir(), reason="needs npm and `make build/typescript/.installed`, as in `make test`")
def test_strict_typescript_narrows_an_event_by_its_type(client, tmp_path):
    (tmp_path / "openapi.json").write_bytes(client.get("/openapi.json").content)
    shutil.copy(HERE / "events.ts", tmp_path)
    generate = [TOOLS / "openapi-typescript", "openapi.json", "--output", "glycast.ts"]
    check = [TOOLS / "tsc", "--strict", "--noEmit", "--lib", "es2022", "events.ts"]
    for command in (generate, check):
        ran = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=False)
        assert ran.returncode == 0, ran.stdout + ran.stderr
