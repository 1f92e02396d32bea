"""The image, built on a stand-in for its base. It prints the image's size and the times of its starts."""

import os
import shutil
import signal
import time
from contextlib import contextmanager

import pytest

from tests.image import buildah
from tests.manual.pages import ROOT
from tests.processes.harness import connect, family, free_port, wait_for
from tests.support import PATIENT, days, ok, readings_of

pytestmark = pytest.mark.image

IMAGE = "localhost/glycast"
EXTRAS = os.environ.get("TEST_IMAGE_EXTRAS", "")
USER_ID = 10001
ROUTES = ("now", "summary", "meal-flags", "hypo-risk", "night-risk", "forecast?method=physiological")


@pytest.fixture(scope="module")
def image():
    assert os.geteuid() == 0, "buildah's chroot needs root"
    assert all(map(shutil.which, ("buildah", "mmdebstrap"))), "apt install buildah mmdebstrap"
    buildah.ensure_stand_in()
    built = buildah.build(ROOT, IMAGE, EXTRAS)
    print(f"\nThe image has {buildah.size_of(IMAGE)}, of which its base has {buildah.size_of(buildah.STAND_IN)}.")
    return built


@pytest.fixture(scope="module")
def container(image):
    container = buildah.Container(IMAGE)
    yield container
    container.remove()


@pytest.fixture
def read_only(container, tmp_path):
    """buildah has no --read-only. So each folder that the user could write to, but /data and /tmp, is mounted so."""
    writable = container.run(
        "find", "/", "-xdev", "-type", "d", "-writable", "-print", "-prune", "-o", "!", "-readable", "-prune"
    )
    others = set(writable.split()) - {"/data", "/tmp"}
    assert "/home/glycast" in others
    options = [f"--volume={container.root}{folder}:{folder}:ro" for folder in others if not folder.startswith("/dev")]
    for name in ("data", "tmp"):
        (tmp_path / name).mkdir()
        os.chown(tmp_path / name, USER_ID, USER_ID)
        options.append(f"--volume={tmp_path / name}:/{name}")
    return options


@contextmanager
def serving(container, options, log, key):
    port = free_port()
    with container.started("glycast", "serve", "--port", str(port), options=options, log=log) as server:
        server.url = f"http://127.0.0.1:{port}"
        yield connect(server, key)
        (serve,) = [each for each in family(server.pid) if each.name() == "glycast"]
        serve.send_signal(signal.SIGTERM)
        assert server.wait(60) == 0


def test_it_runs_as_an_ordinary_user_with_its_data_in_a_volume(image, container):
    assert container.run("id", "--user") == str(USER_ID)
    assert list(image["config"]["Volumes"]) == [container.run("printenv", "GLYCAST_DATA_DIR")]


def test_it_serves_on_a_read_only_root_with_nothing_to_compile_and_keeps_its_data(container, read_only, tmp_path):
    key = container.run("glycast", "keys", "create", "--tenant", "t", options=read_only)
    history = days(9, time.time())
    for start in ("first", "second"):
        log = tmp_path / f"{start}.log"
        started_s = time.perf_counter()
        with serving(container, [*read_only, "--env=NUMBA_DEBUG_CACHE=1"], log, key) as client:
            if start == "first":
                ok(client.put(PATIENT, json={"timezone": "UTC", "condition": "type1"}))
                ok(client.post(f"{PATIENT}/readings", json={"readings": readings_of(history)}))
            assert ok(client.get(f"{PATIENT}/forecast"))["points"]
            print(f"\nThe {start} start gave a forecast after {time.perf_counter() - started_s:.1f} s.")
            for route in ROUTES:
                ok(client.get(f"{PATIENT}/{route}"))
            wait_for(lambda: ok(client.get(f"{PATIENT}/forecast"))["model"]["personal"], 60)
        assert "data loaded from '/opt/glycast/kernels" in log.read_text()
        assert "glycast.compiler" not in log.read_text()


def test_its_kernels_are_for_no_one_model_of_processor(container):
    script = (
        "from app.glucose.sampling import interval_s as kernel;"
        "print(*{key[1][1:] for key in kernel._cache._cache_file._load_index()})"
    )
    assert container.run("python", "-c", script) in ("('x86-64-v3', '')", "('generic', '')")


def test_its_libraries_and_commands_work_without_what_was_left_out(container):
    modules = ["app.cli.modelling", "app.evaluation.catalog", "statsmodels.api", "sklearn.ensemble"]
    modules += ["tensorflow", "keras"] if "train" in EXTRAS else []
    container.run("python", "-c", f"import {', '.join(modules)}")
    assert container.run("pip", "check") == "No broken requirements found."


def test_an_edit_installs_no_dependency_again(image, tmp_path):
    """The build is cut short of the kernels, which any edit does compile again."""
    for name in ("app", "deploy", "migrations", "models_store"):
        shutil.copytree(ROOT / name, tmp_path / name, ignore=shutil.ignore_patterns("__pycache__"))
    for name in (".dockerignore", "LICENSE", "README.md", "constraints.txt", "pyproject.toml"):
        shutil.copy2(ROOT / name, tmp_path)
    for name in ("app/__init__.py", "pyproject.toml"):
        with (tmp_path / name).open("a") as file:
            file.write("# an edit\n")
    until_wheel, _ = (ROOT / "Dockerfile").read_text().split("COPY --from=wheel")
    (tmp_path / "Dockerfile").write_text(until_wheel)
    layers = buildah.build(tmp_path, f"{IMAGE}-edited", EXTRAS, tmp_path / "Dockerfile")["rootfs"]["diff_ids"]
    assert len(layers) > 2
    assert layers == image["rootfs"]["diff_ids"][: len(layers)]
