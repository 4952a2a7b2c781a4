"""The optimizer's settings and progress, and how they are stored."""

from typing import Any, TypedDict

from .._inputs.checks import choice, count, number

FORMAT_VERSION = 3


class StepSettings(TypedDict):
    """What applies to the whole optimizer, not to one parameter group."""

    phi0: float
    phi_growth: float
    tol: float
    stage_one_tol: float
    stop_on: str
    auto_advance: bool
    history_size: int


class Progress(TypedDict):
    """Plain Python values only: those survive `load_state_dict` unchanged and load under `weights_only`."""

    version: int
    stage: int
    status: str
    phi: float
    may_shrink: bool
    kkt_residual: float
    step_size: float
    objective: float
    last_step: dict[str, float]  # as the last accepted step left things, before any change of stage
    n_steps: int
    stage_steps: int
    lowest_kkt: float
    idle_steps: int  # in a row, lost in round-off and with no new lowest KKT residual
    n_readings: int  # counts every call of `step` that evaluated the loss
    drift: float | None  # the KKT residual found when the loss last changed; None if it never did
    reopened: bool  # the loss changed and has not been evaluated since
    held: bool  # the owner asks that stage one not end yet
    search: str | None  # "running" or "over", if the owner tries several lams
    entry_lam: float | None  # while `Run.hold_at_zero` lasts: the smallest lam that would keep the coefficients there


def make_settings(
    phi0: float,
    phi_growth: float,
    tol: float,
    stage_one_tol: float | None,
    stop_on: str,
    auto_advance: bool,
    history_size: int,
) -> StepSettings:
    return StepSettings(
        phi0=number("phi0", phi0, 0, above=True),
        phi_growth=number("phi_growth", phi_growth, 1, above=True),
        tol=number("tol", tol, 0),
        stage_one_tol=number("stage_one_tol", tol if stage_one_tol is None else stage_one_tol, 0),
        stop_on=choice("stop_on", stop_on, ("kkt", "step")),
        auto_advance=bool(auto_advance),
        history_size=count("history_size", history_size, 0),
    )


def fresh_progress(phi0: float) -> Progress:
    unknown = float("inf")
    return Progress(
        version=FORMAT_VERSION,
        stage=1,
        status="running",
        phi=phi0,
        may_shrink=True,
        kkt_residual=unknown,
        step_size=unknown,
        objective=unknown,
        last_step={},
        n_steps=0,
        stage_steps=0,
        lowest_kkt=unknown,
        idle_steps=0,
        n_readings=0,
        drift=None,
        reopened=False,
        held=False,
        search=None,
        entry_lam=None,
    )


def check_stored(state_dict: dict[str, Any]) -> None:
    groups = state_dict.get("param_groups")
    if not groups or "progress" not in groups[0]:
        raise ValueError("This is not a TLAMMOptimizer state. Load it into the optimizer that saved it.")
    version = groups[0]["progress"]["version"]
    if version > FORMAT_VERSION:
        raise ValueError(
            f"This optimizer state has format {version}, and this release reads up to {FORMAT_VERSION}. "
            "Upgrade torch_tlamm."
        )


def migrate(groups: list[dict[str, Any]], defaults: dict[str, Any]) -> None:
    """In place. Format 1 had no groups of coefficients, and format 2 no history and no search."""
    for group in (*groups, defaults):
        group.setdefault("feature_groups", None)
        group.setdefault("group_dim", None)
    groups[0]["settings"].setdefault("history_size", 0)
    groups[0]["progress"].setdefault("search", None)
    groups[0]["progress"].setdefault("entry_lam", None)
    groups[0]["progress"]["version"] = FORMAT_VERSION
