"""What a user says about their files. The fields are the command line's flags and the config keys."""

from dataclasses import dataclass, fields
from typing import Any

from .._options import DATA_OPTIONS, FILE_OPTIONS, checked_settings


@dataclass(frozen=True)
class TableSpec:
    table: str
    time: str | None = None
    event: str | None = None
    event_value: tuple[str, ...] = ()
    start: str | None = None
    strata: str | None = None
    weight: str | None = None
    subject: str | None = None
    offset: str | None = None
    ignore: tuple[str, ...] = ()
    unpenalised: tuple[str, ...] = ()
    categorical: tuple[str, ...] = ()
    covariates: tuple[str, ...] = ()
    outcomes: str | None = None
    id: str | None = None
    transpose: bool = False
    missing: str = "error"
    na_values: tuple[str, ...] = ()
    encoding: str | None = None
    decimal: str | None = None
    sheet: str | None = None

    @classmethod
    def from_settings(cls, settings: dict[str, Any]) -> "TableSpec":
        return cls.from_checked(checked_settings(settings, {**FILE_OPTIONS, **DATA_OPTIONS}))

    @classmethod
    def from_checked(cls, settings: dict[str, Any]) -> "TableSpec":
        if settings.get("table") is None:
            raise ValueError("No table was named. Give the path of a CSV, TSV, Parquet or xlsx file.")
        given = {each.name: settings[each.name] for each in fields(cls) if settings.get(each.name) is not None}
        given |= {name: tuple(value) for name, value in given.items() if isinstance(value, list)}
        return cls(**given)

    @property
    def roles(self) -> dict[str, str]:
        """The columns that describe the outcome, by role."""
        names = ("time", "event", "start", "strata", "weight", "subject", "offset")
        return {role: getattr(self, role) for role in names if getattr(self, role) is not None}
