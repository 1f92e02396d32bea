"""Settings, read from GLYCAST_* environment variables. docs/settings.md describes each."""

import re
from pathlib import Path
from typing import Annotated, Literal

from platformdirs import user_data_path
from pydantic import AfterValidator, BeforeValidator, Field, IPvAnyNetwork, PositiveInt
from pydantic_settings import BaseSettings, NoDecode, SettingsConfigDict

MB = 1024 * 1024
CONNECTIONS_PER_API_PROCESS = 40  # the most that its pools and periodic tasks open, with the default settings
MAX_IDLE_CONNECTIONS = 8  # of one pool

_MIN_KEEP_READINGS_DAYS = 30  # events quote readings, and are kept this long
_ORIGIN = re.compile(r"(?P<scheme>[a-z][a-z0-9+.-]*)://([a-z0-9_.-]+|\[[0-9a-f:]+\])(:[0-9]{1,5})?")
_DEFAULT_PORTS = {"http": ":80", "https": ":443"}


def _split_at_commas(given: object) -> object:
    if isinstance(given, str):
        return [part.strip() for part in given.split(",") if part.strip()]
    return given


def _as_browsers_spell(origin: str) -> str:
    """Origins are compared as text, so one in another spelling would never match."""
    if origin == "*":
        return origin
    match = _ORIGIN.fullmatch(origin.lower().removesuffix("/"))
    if match is None:
        raise ValueError(f"{origin} is not an origin, such as https://app.example or http://localhost:5173")
    return match[0].removesuffix(_DEFAULT_PORTS.get(match["scheme"], ""))


_Origin = Annotated[str, AfterValidator(_as_browsers_spell)]
_SecretKey = Annotated[str, Field(min_length=16)]


class Settings(BaseSettings):
    model_config = SettingsConfigDict(env_prefix="GLYCAST_", env_ignore_empty=True, frozen=True)

    database_url: str | None = Field(None, repr=False)
    database_pooler: Literal["transaction"] | None = None
    database_idle_connections: int = Field(1, ge=1, le=MAX_IDLE_CONNECTIONS)
    database_standby_wait_s: float = Field(5, ge=3)
    data_dir: Path = Field(default_factory=lambda: user_data_path("glycast"))
    models_dir: Path | None = None
    log_level: Literal["debug", "info", "warning", "error"] = "info"
    max_body_mb: PositiveInt = 16
    max_upload_mb: PositiveInt = 200
    rate_limit_per_minute: PositiveInt = 120_000
    max_queued_jobs: PositiveInt = 100
    max_slow_requests: PositiveInt = 2
    worker_concurrency: PositiveInt = 1
    stalled_job_s: float = Field(30, ge=1)
    keep_readings_days: int | None = Field(None, ge=_MIN_KEEP_READINGS_DAYS)
    metrics_host: str = "127.0.0.1"
    metrics_port: int | None = Field(None, ge=1, le=65535)
    cors_origins: Annotated[tuple[_Origin, ...], NoDecode, BeforeValidator(_split_at_commas)] = ()
    webhook_allow: Annotated[tuple[IPvAnyNetwork, ...], NoDecode, BeforeValidator(_split_at_commas)] = ()
    secret_key: Annotated[tuple[_SecretKey, ...], NoDecode, BeforeValidator(_split_at_commas)] = Field((), repr=False)

    @property
    def model_stores(self) -> list[Path]:
        """The folders of shipped versions: Glycast's own, and the operator's if there is one."""
        stores = [bundled("models_store")]
        if self.models_dir is not None:
            stores.append(self.models_dir)
        return stores


def bundled(name: str) -> Path:
    """A top-level folder of the project: inside the package in a wheel, and beside it in a clone."""
    package = Path(__file__).parent
    inside = package / "bundled" / name
    return inside if inside.is_dir() else package.parent / name
