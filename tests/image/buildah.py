"""Build and run images with buildah in a chroot, which needs neither a daemon nor a registry."""

import json
import os
import ssl
import subprocess
from contextlib import contextmanager
from pathlib import Path

from tests.manual.pages import ROOT
from tests.processes.harness import family, kill_all

STORE = ROOT / "build" / "image"  # it is kept, so that a later run installs nothing again
STAND_IN = "localhost/stand-in"
_BUILDAH = ["buildah", "--root", STORE / "root", "--runroot", STORE / "run", "--storage-driver", "vfs"]
_CERTIFICATES = "/etc/ssl/certs/ca-certificates.crt"


def buildah(*arguments):
    done = subprocess.run([*_BUILDAH, *arguments], capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout.strip()


def ensure_stand_in():
    """Like python:3.11-slim, it is Debian with Python and pip in /usr/local. It trusts what this machine trusts."""
    STORE.mkdir(parents=True, exist_ok=True)
    if STAND_IN in buildah("images", "--format", "{{.Name}}").split():
        return
    archive = STORE / "base.tar"
    options = ["--variant=apt", "--include=python3,python3-venv,ca-certificates", "--quiet"]
    venv = '--customize-hook=chroot "$1" python3 -m venv /usr/local'
    subprocess.run(["mmdebstrap", *options, venv, "bookworm", archive], check=True)
    container = buildah("from", "scratch")
    buildah("add", container, archive, "/")
    buildah("copy", container, os.path.realpath(ssl.get_default_verify_paths().cafile or _CERTIFICATES), _CERTIFICATES)
    environment = ["PATH=/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin", "LANG=C.UTF-8", f"PIP_CERT={_CERTIFICATES}"]
    buildah("config", *(f"--env={each}" for each in environment), container)
    buildah("commit", "--rm", "--format", "docker", container, STAND_IN)
    archive.unlink()


def build(context, tag, extras, dockerfile="Dockerfile"):
    options = ["--isolation", "chroot", "--pull-never", "--format", "docker", "--layers", "--file", dockerfile]
    arguments = [f"--build-arg=BASE={STAND_IN}", f"--build-arg=EXTRAS={extras}"]
    buildah("build", *options, *arguments, "--tag", tag, context)
    return json.loads(buildah("inspect", "--type", "image", tag))["Docker"]


def size_of(image):
    return buildah("images", "--format", "{{.Size}}", image)


class Container:
    def __init__(self, image):
        self.name = buildah("from", "--pull-never", image)
        self.root = Path(buildah("mount", self.name))

    def command(self, arguments, options):
        return [*_BUILDAH, "run", "--isolation", "chroot", *options, self.name, "--", *arguments]

    def run(self, *arguments, options=()):
        return buildah(*self.command(arguments, options)[len(_BUILDAH) :])

    @contextmanager
    def started(self, *arguments, options, log):
        with log.open("wb") as file:
            process = subprocess.Popen(self.command(arguments, options), stdout=file, stderr=file)
        process.log = log
        try:
            yield process
        finally:
            if process.poll() is None:
                kill_all(family(process.pid))
            process.wait()

    def remove(self):
        buildah("rm", self.name)
