"""What a `site.toml` may hold, and the secrets that the environment may add."""

import re
from typing import Annotated, Literal
from urllib.parse import urlsplit
from zoneinfo import ZoneInfo, available_timezones

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, SecretStr
from pydantic_settings import BaseSettings, SettingsConfigDict

from twin.errors import did_you_mean, quote
from twin.site.hours import Hours
from twin.text.calendar import calendar_for

FIRE_PRESSURE = 14.0  # m: the 20 psi that fire codes commonly ask for at a hydrant


def _id_as_text(value: object) -> object:
    return str(value) if type(value) is int else value


def _lower_case(value: object) -> object:
    return value.lower() if isinstance(value, str) else value


def _as_list(value: object) -> object:
    return [value] if isinstance(value, str | int) else value


def _hours(written: str) -> str:
    Hours.read(written)
    return written


def _topic_level(name: str) -> str:
    if re.search(r"[/+#\\\x00-\x1f\x7f-\x9f]", name) or not 0 < len(name.strip()) <= 100:
        raise ValueError(
            "it goes into topics, so it must be 1 to 100 characters on one line, without / + # \\"
        )
    return name


def _zone(name: str) -> str:
    try:
        ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        known = {zone.lower(): zone for zone in sorted(available_timezones())}
        if name.lower() in known:
            return known[name.lower()]
        hint = did_you_mean(name, known.values())
        raise ValueError(f"unknown time zone {quote(name)}{hint}") from None
    return name


def _holidays(written: str) -> str:
    calendar_for("UTC", written)
    return written


def _url(example: str, *schemes: str) -> AfterValidator:
    def check(url: str) -> str:
        try:  # the message never repeats the address, which may hold a password
            parts = urlsplit(url)
            if parts.scheme in schemes and parts.hostname and parts.port != 0:
                parts.hostname.encode("idna")
                return url
        except ValueError:
            pass
        starts = " or ".join(f"{scheme}://" for scheme in schemes)
        raise ValueError(f"it must be an address that starts with {starts}, such as {example}")

    return AfterValidator(check)


Id = Annotated[str, BeforeValidator(_id_as_text)]
Text = Annotated[str, Field(min_length=1)]
HoursText = Annotated[str, AfterValidator(_hours)]
Port = Annotated[int, Field(ge=0, le=65535)]
Points = list[Annotated[list[float], Field(min_length=2, max_length=2)]]
ValveKind = Literal["butterfly", "curve", "pressure", "unknown"]


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, strict=True, allow_inf_nan=False)


class ValveSettings(Section):
    link: Id
    kind: Annotated[ValveKind, BeforeValidator(_lower_case)] = "butterfly"
    setting: float | None = Field(None, ge=0)
    min: float | None = Field(None, ge=0)
    max: float | None = Field(None, ge=0)
    max_step: float | None = Field(None, gt=0)
    resolution: float | None = Field(None, ge=0.01, le=50)
    locked: bool = False
    curve: Points | None = None
    kv: Points | None = None


class PressureSettings(Section):
    min_m: float = Field(20.0, ge=0, le=1000)
    max_m: float | None = Field(None, gt=0, le=1000)


class LimitSettings(Section):
    nodes: Annotated[list[Id] | None, BeforeValidator(_as_list)] = None
    zone_of: Id | None = None
    hours: HoursText | None = None
    min_m: float | None = Field(None, ge=-1000, le=1000)
    max_m: float | None = Field(None, gt=0, le=1000)


class FlowSettings(Section):
    link: Id
    hours: HoursText | None = None
    min_m3h: float | None = Field(None, ge=-1e7, le=1e7)
    max_m3h: float | None = Field(None, ge=-1e7, le=1e7)


class TankSettings(Section):
    node: Id
    min_level_m: float | None = Field(None, ge=0)


class AdviceSettings(Section):
    confidence: float = Field(0.95, ge=0.5, le=0.9999)
    look_ahead_hours: float = Field(24.0, ge=0, le=168)
    move_cost: float = Field(4.0, ge=0, le=1e6)
    search_seconds: float = Field(0.1, gt=0, le=60)
    leakage_m3h: float | None = Field(None, ge=0, le=1e7)
    leakage_exponent: float = Field(1.0, ge=0.5, le=2.5)


class FireSettings(Section):
    node: Id
    flow_m3h: float = Field(gt=0, le=1e5)
    min_m: float = Field(FIRE_PRESSURE, ge=0, le=1000)


class DroughtSettings(Section):
    floor_share: float = Field(0.75, gt=0, le=1)


class HydraulicsSettings(Section):
    constants: Annotated[Literal["epanet", "paper"], BeforeValidator(_lower_case)] = "epanet"


class MqttSettings(Section):
    url: Annotated[str, _url("mqtt://127.0.0.1:1883", "mqtt", "tcp")] | None = None
    embedded_port: Port = 1883


class InfluxSettings(Section):
    url: Annotated[str, _url("http://127.0.0.1:8086", "http", "https")] | None = None
    database: Text = "twin"


class HttpSettings(Section):
    port: Port = 8000


class Settings(Section):
    name: Annotated[Id, AfterValidator(_topic_level)]
    network: Text
    sensors: Text | None = None
    encoding: Text | None = None
    timezone: Annotated[str, AfterValidator(_zone)] = "UTC"
    holidays: Annotated[Text, AfterValidator(_holidays)] | None = None
    pipe_ages: Text | None = None
    cycle_seconds: float = Field(60.0, ge=0.1, le=86400)
    max_age_seconds: float | None = Field(None, gt=0, le=30 * 86400)
    data_dir: Text = "data"
    closed: list[Id] = []
    valves: list[ValveSettings] = []
    pressure: PressureSettings = PressureSettings()
    limits: list[LimitSettings] = []
    flows: list[FlowSettings] = []
    tanks: list[TankSettings] = []
    advice: AdviceSettings = AdviceSettings()
    fire: FireSettings | None = None
    drought: DroughtSettings | None = None
    hydraulics: HydraulicsSettings = HydraulicsSettings()
    mqtt: MqttSettings = MqttSettings()
    influxdb: InfluxSettings = InfluxSettings()
    http: HttpSettings = HttpSettings()


class Secrets(BaseSettings):
    """TWIN_MQTT_PASSWORD and the like, so that a site file can be shared."""

    model_config = SettingsConfigDict(env_prefix="TWIN_")

    mqtt_username: str | None = None
    mqtt_password: SecretStr | None = None
    influxdb_username: str | None = None
    influxdb_password: SecretStr | None = None
