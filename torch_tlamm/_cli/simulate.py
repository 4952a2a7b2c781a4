"""`torch-tlamm simulate`."""

from pathlib import Path
from typing import Any

from ..data import simulate
from .outputs import refuse_earlier, refuse_unwritable, write_csv


def run(settings: dict[str, Any]) -> None:
    out = Path(settings["out"]).expanduser()
    refuse_earlier([out], settings["overwrite"])
    refuse_unwritable(out)
    X, outcome, _ = simulate(*(settings[key] for key in ("n", "p", "design", "seed")))
    rows = zip(outcome.time.tolist(), outcome.event.int().tolist(), X.numpy().round(5).tolist(), strict=True)
    write_csv(
        out, ["time", "event", *(f"x{j}" for j in range(X.shape[1]))], ([time, event, *x] for time, event, x in rows)
    )
    print(f"Wrote {out}. The true features are x0 to x{min(X.shape[1], 10) - 1}, each with coefficient 0.8.")
