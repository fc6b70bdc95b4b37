"""Every setting of the service. Each is a `serve` flag and a FEWBIT_* environment variable."""

from pathlib import Path
from typing import Any, Literal, Self

from pydantic import Field, SecretStr, ValidationError, field_validator, model_validator
from pydantic_settings import BaseSettings, SettingsConfigDict

from fewbit_rx.errors import SetupError

MIB = 1 << 20


class Settings(BaseSettings):
    model_config = SettingsConfigDict(env_prefix="FEWBIT_", allow_inf_nan=False)

    host: str = Field("127.0.0.1", min_length=1, description="Address to bind.")
    port: int = Field(8000, ge=0, le=65535, description="Port to bind.")
    workers: int = Field(1, ge=1, description="Worker processes; one a core is best.")
    threads: int = Field(1, ge=1, description="Requests that each worker computes at once.")
    models: Path | None = Field(
        None, description="A folder of models, or one model. The shipped ones by default."
    )
    default_model: str | None = Field(
        None, description="Serves requests that name no model. By default k4-b1, or the only one."
    )
    backend: Literal["auto", "native", "onnx"] = Field(
        "auto", description="native kernels, onnx, or auto: the kernels wherever they can run."
    )
    provider: str = Field("CPUExecutionProvider", description="ONNX Runtime execution provider.")
    max_body_bytes: int = Field(
        64 * MIB, ge=1, description="Largest request body, as sent and once decompressed."
    )
    max_reply_bytes: int = Field(256 * MIB, ge=1, description="Largest reply.")
    max_frame_bytes: int = Field(
        512 * MIB, ge=1, description="Most memory for the work on one OFDM frame or NR slot."
    )
    max_json_depth: int = Field(16, ge=1, le=64, description="Deepest JSON nesting.")
    max_work: float = Field(
        2e8, gt=0, description="Most work a request: real samples times detector passes."
    )
    max_queue: int = Field(
        32, ge=0, description="Requests that may wait in each worker; on Ray, in each proxy."
    )
    max_buffered_bytes: int = Field(
        256 * MIB, ge=1, description="Bytes of bodies and unsent replies that a worker holds."
    )
    upload_timeout: float = Field(
        30, gt=0, description="Seconds for a request to arrive, and for its reply to be read."
    )
    drain_seconds: int = Field(
        1, ge=0, description="Seconds of serving with readiness off, after SIGTERM."
    )
    reload_seconds: float = Field(
        1, ge=0, description="Seconds between looks for changed models; 0 for SIGHUP only."
    )
    api_key: SecretStr | None = Field(
        None, description="Require this key. Prefer the variable: flags show in process lists."
    )
    tls_cert: Path | None = Field(None, description="PEM certificate chain; switches HTTPS on.")
    tls_key: Path | None = Field(None, description="PEM private key, unless the chain holds it.")
    log_level: Literal["debug", "info", "warning", "error"] = Field(
        "info", description="debug, info (a line a request), warning or error."
    )

    @model_validator(mode="before")
    @classmethod
    def _without_unset(cls, values: dict[str, Any]) -> dict[str, Any]:
        """Compose and Kubernetes pass a variable that was left blank as an empty one.

        Kubernetes also sets FEWBIT_PORT to the URL of any Service that is named fewbit.
        """
        blank = (k for k, v in values.items() if isinstance(v, str) and not v.strip())
        unset = set(blank) - {"api_key"}
        unset |= {"port"} if "://" in str(values.get("port")) else set()
        return {name: value for name, value in values.items() if name not in unset}

    @field_validator("api_key")
    @classmethod
    def _key_is_usable(cls, key: SecretStr | None) -> SecretStr | None:
        # An empty key is usually an unset secret: serving without one would be a silent hole.
        if key is not None and not key.get_secret_value().strip():
            raise ValueError("it is empty; unset it to serve without a key")
        return key

    @model_validator(mode="after")
    def _tls_is_whole(self) -> Self:
        if self.tls_key and not self.tls_cert:
            raise ValueError("tls_key needs tls_cert")
        return self

    @classmethod
    def read(cls, **flags: Any) -> Self:
        """The environment, overridden by those flags that are not None."""
        try:
            return cls(**{name: value for name, value in flags.items() if value is not None})
        except ValidationError as error:
            first = error.errors()[0]
            name = "".join(map(str, first["loc"][:1]))
            place = f"--{name.replace('_', '-')} (FEWBIT_{name.upper()})" if name else "a setting"
            raise SetupError(f"{place} is wrong: {first['msg']}") from None

    def environment(self) -> dict[str, str]:
        """The variables that give another process these settings."""
        return {
            f"FEWBIT_{name.upper()}": str(
                value.get_secret_value() if isinstance(value, SecretStr) else value
            )
            for name, value in self
            if value is not None
        }
