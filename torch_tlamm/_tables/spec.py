"""What a user says about their files. The fields are the command line's flags and the config keys."""

from dataclasses import dataclass, fields, replace
from typing import Any

from .._options import DATA_OPTIONS, FILE_OPTIONS, checked_settings


@dataclass(frozen=True)
class TableSpec:
    table: str
    time: tuple[str, ...] = ()
    event: str | None = None
    event_value: tuple[str, ...] = ()
    competing_value: tuple[str, ...] = ()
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
    origin: str | None = None
    date_format: str | None = None
    timefix: bool = False
    keep: tuple[str, ...] = ()
    keep_file: str | None = None
    min_maf: float = 0.0
    max_missing: float = 1.0
    where: tuple[str, ...] = ()
    one_row_per: str | None = None
    reference: tuple[str, ...] = ()
    layer: str | None = None
    allow_absent: bool = False
    censoring_groups: str | None = None
    visit: str | None = None
    records: str | None = None  # a file with further features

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
        """The columns that describe the outcome, by role. Those of the time are apart, as there may be several."""
        names = ("event", "origin", "start", "strata", "weight", "subject", "offset", "censoring_groups")
        return {role: getattr(self, role) for role in names if getattr(self, role) is not None}

    @property
    def outcome_columns(self) -> list[str]:
        return [*self.time, *self.roles.values()]

    @property
    def reference_levels(self) -> dict[str, str]:
        if odd := [each for each in self.reference if "=" not in each]:
            raise ValueError(f"--reference takes a column and its level, such as stage=I, got {odd[0]!r}.")
        return dict(each.split("=", 1) for each in self.reference)

    def renamed(self, names: dict[str, str]) -> "TableSpec":
        """Return the spec with new names for some clinical columns."""
        changes: dict[str, Any] = {role: names.get(name, name) for role, name in self.roles.items()}
        for field in ("time", "unpenalised", "covariates", "categorical"):
            changes[field] = tuple(names.get(name, name) for name in getattr(self, field))
        changes["reference"] = tuple(
            f"{names.get(name, name)}={level}" for name, level in self.reference_levels.items()
        )
        return replace(self, **changes)
