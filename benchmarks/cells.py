"""What `speed.py` measures, and its tables for the docs."""

import math
from dataclasses import dataclass

from solvers import JOBS, PEERS


@dataclass
class Cell:
    problem: str
    job: str
    solver: str
    seconds: float = math.inf  # infinite if it ran out of time or failed
    kkt: float = math.nan
    megabytes: float = math.nan
    passes: int = 0
    short: int = 0  # lams at the end of a path that it did not solve
    note: str = ""
    layout: str = "F"
    threads: int = 1

    @property
    def rival_job(self) -> str:
        """The peers' job that this is set against."""
        return {"mcp_path": "path", "default_lasso_cv": "default_cv"}.get(self.job, self.job)


def show(cell: Cell | None) -> str:
    if cell is None:
        return ""
    if cell.seconds == math.inf:
        return "failed" if cell.note.startswith("failed") else cell.note
    time = f"{cell.seconds * 1000:,.{2 if cell.seconds < 0.01 else 1 if cell.seconds < 0.1 else 0}f}"
    kkt = "" if math.isnan(cell.kkt) else f" ({max(cell.kkt, 0):.0e})".replace("e-0", "e-")
    return time + kkt + (f" stops {cell.short} lams short" if cell.short else "")


def report(cells: list[Cell], limit: float) -> None:
    find = {(cell.problem, cell.job, cell.solver): cell for cell in cells}
    measured = list(dict.fromkeys(cell.problem for cell in cells))
    solvers = list(dict.fromkeys(cell.solver for cell in cells))
    jobs = [job for job in JOBS if any(cell.job == job for cell in cells)]

    def table(title: str, header: list[str], rows: list[list[str]]) -> None:
        print(
            f"\n### {title}\n",
            *("| " + " | ".join(row) + " |" for row in (header, ["---"] * len(header), *rows)),
            sep="\n",
        )

    def peers(name: str, job: str) -> list[Cell]:
        keys = ((name, Cell(name, job, "").rival_job, peer.name) for peer in PEERS)
        return [find[key] for key in keys if key in find]

    def ratio(name: str, job: str) -> str:
        rivals = [cell for cell in peers(name, job) if cell.seconds < math.inf or cell.note.startswith("over")]
        if not rivals:
            return "no peer" if (name, job, "column-major") in find else ""
        best = min(cell.seconds for cell in rivals)
        ratios = [
            min(best, limit) / find[name, job, ours].seconds
            for ours in ("column-major", "row-major")
            if (name, job, ours) in find
        ]
        return " / ".join(f"{'>' * (best > limit)}{each:.1f}" for each in ratios)

    def cost(name: str, job: str) -> str:
        cell = find.get((name, job, "column-major"))
        peer = min(
            (each for each in peers(name, job) if each.seconds < math.inf), key=lambda each: each.seconds, default=None
        )
        return (
            ""
            if cell is None
            else f"{cell.passes}; {cell.megabytes:.0f}" + (f" ({peer.megabytes:.0f})" if peer else "")
        )

    header = ["problem", *(JOBS[job] for job in jobs)]
    table("Fastest peer's time over ours", header, [[name, *(ratio(name, job) for job in jobs)] for name in measured])
    for job in jobs:
        present = [solver for solver in solvers if any((name, job, solver) in find for name in measured)]
        rows = [[name, *(show(find.get((name, job, solver))) for solver in present)] for name in measured]
        rows = [row for row in rows if any(row[1:])]
        table(f"{JOBS[job][0].upper()}{JOBS[job][1:]}: milliseconds (KKT residual)", ["problem", *present], rows)
    table(
        "Our passes over X; our extra MB (the fastest peer's)",
        header,
        [[name, *(cost(name, job) for job in jobs)] for name in measured],
    )
