"""The artifact format: a JSON manifest and plain arrays in safetensors. Opening one runs no code."""

import hashlib
import json
import shutil
import tempfile
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path
from typing import Any, Self

import numpy as np
import orjson
import safetensors.numpy

from app.errors import Unavailable
from app.models.base import Weights

FORMAT_VERSION = 1
MANIFEST_FILE, ARRAYS_FILE = "manifest.json", "arrays.safetensors"


@dataclass(frozen=True, slots=True)
class Artifact:
    manifest: dict[str, Any]
    arrays: bytes

    @classmethod
    def of(cls, kind: str, method: str, weights: Weights, **facts: Any) -> Self:
        """A new version. `facts` go into the manifest: training data, seed, scores."""
        arrays = safetensors.numpy.save({name: np.ascontiguousarray(each) for name, each in weights.arrays.items()})
        now = datetime.now(UTC)
        described = {"kind": kind, "method": method, "format_version": FORMAT_VERSION, "created_at": now}
        options = orjson.OPT_SERIALIZE_NUMPY | orjson.OPT_UTC_Z
        manifest = orjson.loads(orjson.dumps(described | {"settings": weights.settings} | facts, option=options))
        manifest = {"version": f"{method}-{now:%Y%m%d}-{_digest(manifest, arrays)[:8]}"} | manifest
        return cls(manifest | {"checksum": f"sha256:{_digest(manifest, arrays)}"}, arrays)

    @classmethod
    def parse(cls, manifest_text: str | bytes, arrays: bytes, name: str) -> Self:
        """A stored version, refused unless it is just as it was written."""
        try:
            manifest = orjson.loads(manifest_text)
            content = {key: value for key, value in manifest.items() if key != "checksum"}
            intact = manifest["checksum"] == f"sha256:{_digest(content, arrays)}"
        except (ValueError, KeyError, AttributeError):
            intact = False
        if not intact:
            detail = f"The model version {name} does not match its checksum. Activate another, or restore it."
            raise Unavailable("artifact_damaged", detail)
        if manifest["format_version"] > FORMAT_VERSION:
            raise Unavailable("artifact_too_new", f"The model version {name} needs a newer release of Glycast.")
        return cls(manifest, arrays)

    @classmethod
    def read(cls, folder: Path) -> Self:
        try:
            return cls.parse((folder / MANIFEST_FILE).read_bytes(), (folder / ARRAYS_FILE).read_bytes(), folder.name)
        except OSError as error:
            raise Unavailable("artifact_damaged", f"A file of the model version {folder.name} is missing.") from error

    def write(self, store: Path) -> Path:
        """Write to store/kind/version/, which appears whole or not at all."""
        target = store / str(self.manifest["kind"]) / self.version
        target.parent.mkdir(parents=True, exist_ok=True)
        fresh = Path(tempfile.mkdtemp(dir=store, prefix=".writing-"))
        try:
            (fresh / MANIFEST_FILE).write_bytes(orjson.dumps(self.manifest, option=orjson.OPT_INDENT_2) + b"\n")
            (fresh / ARRAYS_FILE).write_bytes(self.arrays)
            fresh.chmod(0o755)
            return fresh.rename(target)
        finally:
            shutil.rmtree(fresh, ignore_errors=True)

    @property
    def version(self) -> str:
        return str(self.manifest["version"])

    def weights(self) -> Weights:
        return Weights(safetensors.numpy.load(self.arrays), self.manifest["settings"])

    def columns(self) -> dict[str, Any]:
        named = {name: self.manifest[name] for name in ("kind", "method", "version")}
        return named | {"manifest": orjson.dumps(self.manifest).decode(), "arrays": self.arrays}


def _digest(manifest: dict[str, Any], arrays: bytes) -> str:
    """Over the manifest's content and not its spelling, which editors and libraries change."""
    canonical = json.dumps(manifest, sort_keys=True, separators=(",", ":"))
    return hashlib.sha256(canonical.encode() + arrays).hexdigest()
