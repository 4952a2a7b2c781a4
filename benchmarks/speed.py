"""Time torch_tlamm and every installed peer on the same data in one run, and print the tables for the docs.

Each solver is tried after a warm-up in each layout and thread count that it can use. Then we and the fastest peers take
turns in their best settings, so that a busy spell hits all alike. The shortest time counts.
"""

import argparse
import math
import sys
import tempfile
import time
from contextlib import suppress
from itertools import product
from pathlib import Path

import numpy as np
import problems
from cells import Cell, report, show
from solvers import DEFAULT_CALLS, JOBS, OURS, PEERS, Worker
from timing import REST

CONTENDS = 1.7  # times the fastest peer's first time


def belongs(job: str, name: str) -> bool:
    return name in (problems.FOR_DEFAULT_CALLS if job in DEFAULT_CALLS else problems.NAMES)


def try_settings(
    worker: Worker, name: str, problem: problems.Problem, folder: Path, args: argparse.Namespace
) -> list[Cell]:
    solver, lams = worker.solver, problem.lams()
    cells = {job: Cell(name, job, solver.name) for job in solver.jobs if job in args.jobs and belongs(job, name)}
    for layout, (job, cell), threads in product(
        solver.layouts[: 1 if name == "sparse" else None], cells.items(), solver.threads[::-1]
    ):
        # A solver that ran out of time is not tried in its other settings, nor on more than a path.
        if job in ("deep", "cv") and "path" in cells and cells["path"].note:
            cell.note = cell.note or "not run"
        if cell.note:
            continue
        try:
            worker.load(folder, layout, list(cells))
            seconds, passes, megabytes = worker.time(job, threads, args.repeat, args.limit)
        except (TimeoutError, ChildProcessError) as error:
            cell.note = str(error) if cell.seconds == math.inf else ""
            continue
        if seconds < cell.seconds:
            cell.seconds, cell.passes, cell.megabytes = seconds, passes, megabytes
            cell.layout, cell.threads = layout, threads
            if job in DEFAULT_CALLS:
                continue
            worker.ask("write", file := folder.parent / "coefs")
            coefs = np.fromfile(file).reshape(-1, problem.X.shape[1])
            if job == "groups":
                cell.kkt = problem.group_kkt(coefs, lams[job][: len(coefs)])
            elif len(coefs):
                gamma = problems.GAMMA if job.startswith("mcp") else math.inf
                cell.kkt = problem.kkt(coefs, lams[job][: len(coefs)], gamma, solver.ties)
            cell.short = len(lams[job]) - len(coefs) if job != "cv" else 0
    return list(cells.values())


def take_turns(cells: list[Cell], workers: dict[str, Worker], folder: Path, args: argparse.Namespace) -> None:
    """For the cells that one ratio is made of."""
    peers = [cell for cell in cells if workers[cell.solver].solver in PEERS]
    bar = CONTENDS * min((cell.seconds for cell in peers), default=0)
    contenders = [cell for cell in cells if cell.seconds < (bar if cell in peers else math.inf)]
    for _, cell in product(range(args.turns if bar < 5 else 1), contenders):
        with suppress(TimeoutError):
            workers[cell.solver].load(folder, cell.layout, [cell.job])
            time.sleep(REST)
            cell.seconds = min(
                cell.seconds, workers[cell.solver].time(cell.job, cell.threads, args.repeat, args.limit)[0]
            )


def measure(name: str, workers: dict[str, Worker], scratch: str, args: argparse.Namespace) -> list[Cell]:
    problem, cells = problems.make(name, args.table), []
    with tempfile.TemporaryDirectory(dir=scratch) as folder:
        problem.write(Path(folder))
        for worker in (each for each in workers.values() if name not in each.solver.cannot):
            cells += try_settings(worker, name, problem, Path(folder), args)
            worker.unload()
        for job in args.jobs:
            rivals = [cell for cell in cells if cell.rival_job == job and cell.solver != "GPU route"]
            take_turns(rivals, workers, Path(folder), args)
    for solver, worker in workers.items():
        worker.unload()
        print(name, solver, [show(cell) for cell in cells if cell.solver == solver], file=sys.stderr, flush=True)
    return cells


def main() -> None:
    names = [solver.name for solver in OURS + PEERS]
    every_problem = list(dict.fromkeys(problems.NAMES + problems.FOR_DEFAULT_CALLS))
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--table", type=Path, help="a CSV cohort with time, event and numeric features")
    parser.add_argument("--problems", nargs="+", choices=every_problem, default=every_problem)
    parser.add_argument("--jobs", nargs="+", choices=JOBS, default=list(JOBS))
    parser.add_argument("--solvers", nargs="+", choices=names, default=names)
    parser.add_argument("--device", default="cpu", help="for torch_tlamm, such as cuda")
    parser.add_argument("--peers-python", default=sys.executable, help="has skglm, scikit-survival and glmstar")
    parser.add_argument("--adelie-python", default=sys.executable, help="has adelie, which needs NumPy < 2")
    parser.add_argument("--limit", type=float, default=20, help="seconds that one run may take")
    parser.add_argument("--repeat", type=float, default=0.2, help="seconds spent repeating a run, in each turn")
    parser.add_argument("--turns", type=int, default=6, help="more steady the ratios on a noisy machine")
    args = parser.parse_args()

    with tempfile.TemporaryDirectory() as scratch:
        small, warm_up = problems.make("200x40"), {False: Path(scratch, "dense"), True: Path(scratch, "thin")}
        for is_sparse, folder in warm_up.items():
            folder.mkdir()
            problems.Problem(
                problems.sparse.csc_matrix(small.X) if is_sparse else small.X, small.event, small.time
            ).write(folder)
        workers = {}
        for solver in (each for each in OURS + PEERS if each.name in args.solvers):
            worker = Worker(solver, args, warm_up)
            try:
                worker.load(warm_up[False], solver.layouts[0], ["lasso"])
                workers[solver.name] = worker
            except (OSError, ChildProcessError) as error:
                print(f"{solver.name} is left out: it is not installed or does not run ({error}).")
                worker.stop()
        chosen = (name for name in args.problems if name != "table" or args.table)
        cells = [cell for name in chosen for cell in measure(name, workers, scratch, args)]
        for worker in workers.values():
            worker.stop()
    report(cells, args.limit)


if __name__ == "__main__":
    main()
