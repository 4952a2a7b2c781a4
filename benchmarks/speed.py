"""Time torch_tlamm and every installed peer on the same data in one run, and print the tables for the docs.

Each solver runs in its own process after a warm-up, in each layout and thread count that it can use. Its best is
repeated, and the shortest time counts. Peak memory is read from Linux's /proc.
"""

import argparse
import json
import math
import os
import queue
import subprocess
import sys
import tempfile
import threading
from dataclasses import asdict, dataclass
from pathlib import Path

import numpy as np
import problems

HERE = Path(__file__).parent
CORES = os.cpu_count() or 1
JOBS = {
    "lasso": "Lasso fit",
    "mcp": "MCP fit",
    "path": "Lasso path",
    "deep": "deep path",
    "mcp_path": "MCP path",
    "cv": "5-fold CV",
}
LASSO_JOBS = ("lasso", "path", "deep")


@dataclass(frozen=True)
class Solver:
    name: str
    program: str
    jobs: tuple[str, ...]
    layouts: str = "F"
    threads: tuple[int, ...] = (CORES,)
    ties: str = "efron"
    cannot: tuple[str, ...] = ()


OURS = [
    Solver("ours F", "ours", tuple(JOBS)),
    Solver("ours C", "ours", tuple(JOBS), "C", cannot=("sparse",)),
    Solver("torch path", "ours", tuple(JOBS)),
]
PEERS = [
    Solver("adelie", "adelie", (*LASSO_JOBS, "cv"), "FC", (1, CORES)),
    Solver("skglm", "skglm", (*LASSO_JOBS, "mcp"), "FC", (1, CORES), cannot=("start-stop",)),
    Solver("sksurv", "sksurv", LASSO_JOBS, "FC", ties="breslow", cannot=("start-stop", "sparse")),
    Solver("glmstar", "glmstar", LASSO_JOBS, "FC"),
    Solver("glmnet", "glmnet", (*LASSO_JOBS, "cv"), ties="breslow"),
    Solver("ncvreg", "ncvreg", (*LASSO_JOBS, "mcp"), ties="breslow", cannot=("start-stop", "sparse")),
]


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


class Worker:
    """A solver's process, started again after it is stopped for taking too long."""

    def __init__(self, solver: Solver, args: argparse.Namespace, warm_up: dict[bool, Path]) -> None:
        self.solver, self.warm_up, self.process, self.loaded = solver, warm_up, None, None
        python = {"ours": sys.executable, "adelie": args.adelie_python}.get(solver.program, args.peers_python)
        script = (
            ["Rscript", HERE / "worker.R"] if solver.program in ("glmnet", "ncvreg") else [python, HERE / "worker.py"]
        )
        self.command = [*script, solver.program]
        kernels = "0" if solver.name == "torch path" else "1"
        self.environment = {**os.environ, "BENCHMARK_DEVICE": args.device, "TORCH_TLAMM_KERNELS": kernels}
        self.warmed: set[tuple[bool, str, str]] = set()

    def ask(self, *words: object, patience: float = 300) -> str:
        if self.process is None:
            pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL}
            self.process = subprocess.Popen(self.command, env=self.environment, text=True, bufsize=1, **pipes)
            self.replies: queue.Queue[str] = queue.Queue()
            threading.Thread(target=self._listen, args=(self.process, self.replies), daemon=True).start()
        self.process.stdin.write("\t".join(map(str, words)) + "\n")
        try:
            reply = self.replies.get(timeout=patience)
        except queue.Empty:
            self.stop()
            raise TimeoutError(f"over {patience:.3g} s") from None
        if reply.startswith("failed"):
            if self.process.poll() is not None or reply == "failed":
                self.stop()
            raise ChildProcessError(reply)
        return reply

    def load(self, folder: Path, layout: str, jobs: list[str]) -> None:
        small = self.warm_up[(folder / "indptr").exists()]
        for job in jobs:
            if (small, layout, job) not in self.warmed:
                self.loaded = None
                self.ask("load", small, layout)
                self.ask("run", job, 1)
                self.warmed.add((small, layout, job))
        if self.loaded != (folder, layout):
            self.ask("load", folder, layout)
            self.loaded = (folder, layout)

    def time(self, job: str, threads: int, patience: float) -> tuple[float, int, float]:
        """Seconds, passes and the rise in peak resident megabytes."""
        proc = Path(f"/proc/{self.process.pid}")
        if not proc.exists():
            seconds, passes = self.ask("run", job, threads, patience=patience).split()
            return float(seconds), int(passes), math.nan
        (proc / "clear_refs").write_text("5")
        before = peak_megabytes(proc)
        seconds, passes = self.ask("run", job, threads, patience=patience).split()
        return float(seconds), int(passes), peak_megabytes(proc) - before

    def stop(self) -> None:
        if self.process is not None:
            self.process.kill()
            self.process.wait()
        self.process, self.loaded, self.warmed = None, None, set()

    @staticmethod
    def _listen(process: subprocess.Popen, replies: queue.Queue) -> None:
        for line in process.stdout:
            if line.startswith("reply"):
                replies.put(line.removeprefix("reply").strip())
        replies.put("failed")


def peak_megabytes(proc: Path) -> float:
    return int((proc / "status").read_text().split("VmHWM:")[1].split()[0]) / 1000


def measure(worker: Worker, name: str, problem: problems.Problem, folder: Path, args: argparse.Namespace) -> list[Cell]:
    solver, lams = worker.solver, problem.lams()
    cells = {job: Cell(name, job, solver.name) for job in solver.jobs if job in args.jobs}
    for layout in solver.layouts[: 1 if name == "sparse" else None]:
        for job, cell in cells.items():
            for threads in solver.threads[::-1]:
                # A solver that ran out of time is not tried in its other settings, nor on more than a path.
                if job in ("deep", "cv") and "path" in cells and cells["path"].note:
                    cell.note = "not run"
                if cell.note:
                    continue
                try:
                    worker.load(folder, layout, list(cells))
                    runs = [worker.time(job, threads, args.limit)]
                    while (
                        runs[0][0] < 1.5 * cell.seconds + 0.02
                        and len(runs) < 200
                        and sum(run[0] for run in runs) < args.repeat
                    ):
                        runs.append(worker.time(job, threads, args.limit))
                except (TimeoutError, ChildProcessError) as error:
                    cell.note = str(error) if cell.seconds == math.inf else ""
                    continue
                if min(runs)[0] < cell.seconds:
                    cell.seconds, cell.passes, cell.megabytes = *min(runs)[:2], max(run[2] for run in runs)
                    worker.ask("write", file := folder.parent / "coefs")
                    coefs = np.fromfile(file).reshape(-1, problem.X.shape[1])
                    if len(coefs):
                        gamma = problems.GAMMA if job.startswith("mcp") else math.inf
                        cell.kkt = problem.kkt(coefs, lams[job][: len(coefs)], gamma, solver.ties)
                    cell.short = len(lams[job]) - len(coefs) if job != "cv" else 0
    return list(cells.values())


def show(cell: Cell | None) -> str:
    if cell is None:
        return ""
    if cell.seconds == math.inf:
        return "failed" if cell.note.startswith("failed") else cell.note
    time = f"{cell.seconds * 1000:,.{1 if cell.seconds < 0.1 else 0}f}"
    kkt = "" if math.isnan(cell.kkt) else f" ({max(cell.kkt, 0):.0e})".replace("e-0", "e-")
    return time + kkt + (f" stops {cell.short} lams short" if cell.short else "")


def target(job: str, name: str) -> float:
    wide = name in problems.WIDE
    return {"path": 5 if wide else 2, "deep": 1.5, "mcp_path": 2 if wide else 1}.get(job, 3)


def report(cells: list[Cell], limit: float) -> None:
    slowest_first = sorted(cells, key=lambda cell: -cell.seconds)
    find = {(cell.problem, cell.job, cell.solver): cell for cell in slowest_first}
    measured = list(dict.fromkeys(cell.problem for cell in cells))
    solvers = list(dict.fromkeys(cell.solver for cell in cells))
    jobs = [job for job in JOBS if any(cell.job == job for cell in cells)]

    def table(title: str, header: list[str], rows: list[list[str]]) -> None:
        print(
            f"\n### {title}\n",
            *("| " + " | ".join(row) + " |" for row in (header, ["---"] * len(header), *rows)),
            sep="\n",
        )

    def ratio(name: str, job: str) -> str:
        rivals = [find.get((name, "path" if job == "mcp_path" else job, peer.name)) for peer in PEERS]
        rivals = [cell for cell in rivals if cell and (cell.seconds < math.inf or cell.note.startswith("over"))]
        if not rivals:
            return "no peer"
        best = min(cell.seconds for cell in rivals)
        ratios = [
            min(best, limit) / find[name, job, ours].seconds
            for ours in ("ours F", "ours C")
            if (name, job, ours) in find
        ]
        texts = [f"{'>' * (best > limit)}{each:.1f}" for each in ratios]
        return " / ".join(
            text if each >= target(job, name) else f"**{text}**" for text, each in zip(texts, ratios, strict=True)
        )

    def cost(name: str, job: str) -> str:
        cell = find.get((name, job, "ours F"))
        peers = [find.get((name, "path" if job == "mcp_path" else job, peer.name)) for peer in PEERS]
        peer = min(
            (each for each in peers if each and each.seconds < math.inf), key=lambda each: each.seconds, default=None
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
        table(f"{JOBS[job][0].upper()}{JOBS[job][1:]}: milliseconds (KKT residual)", ["problem", *present], rows)
    table(
        "Our passes over X; our extra MB (the fastest peer's)",
        header,
        [[name, *(cost(name, job) for job in jobs)] for name in measured],
    )


def main() -> None:
    names = [solver.name for solver in OURS + PEERS]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--table", type=Path, help="a CSV cohort with time, event and numeric features")
    parser.add_argument("--problems", nargs="+", choices=problems.NAMES, default=problems.NAMES)
    parser.add_argument("--jobs", nargs="+", choices=JOBS, default=list(JOBS))
    parser.add_argument("--solvers", nargs="+", choices=names, default=names)
    parser.add_argument("--device", default="cpu", help="for torch_tlamm, such as cuda")
    parser.add_argument("--peers-python", default=sys.executable, help="has skglm, scikit-survival and glmstar")
    parser.add_argument("--adelie-python", default=sys.executable, help="has adelie, which needs NumPy < 2")
    parser.add_argument("--limit", type=float, default=20, help="seconds that one run may take")
    parser.add_argument("--repeat", type=float, default=0.7, help="seconds spent repeating a run")
    parser.add_argument("--json", type=Path, help="keep every cell here; on a noisy machine, repeat to keep the best")
    args = parser.parse_args()

    stored = json.loads(args.json.read_text()) if args.json and args.json.exists() else []
    cells = [Cell(**cell) for cell in stored]
    with tempfile.TemporaryDirectory() as scratch:
        small, warm_up = problems.make("200x40"), {False: Path(scratch, "dense"), True: Path(scratch, "thin")}
        for is_sparse, folder in warm_up.items():
            folder.mkdir()
            problems.Problem(
                problems.sparse.csc_matrix(small.X) if is_sparse else small.X, small.event, small.time
            ).write(folder)
        workers = []
        for solver in (each for each in OURS + PEERS if each.name in args.solvers):
            worker = Worker(solver, args, warm_up)
            try:
                worker.load(warm_up[False], solver.layouts[0], ["lasso"])
                workers.append(worker)
            except (OSError, ChildProcessError) as error:
                print(f"{solver.name} is left out: it is not installed or does not run ({error}).")
                worker.stop()
        for name in (each for each in args.problems if each != "table" or args.table):
            problem = problems.make(name, args.table)
            with tempfile.TemporaryDirectory(dir=scratch) as folder:
                problem.write(Path(folder))
                for worker in (each for each in workers if name not in each.solver.cannot):
                    cells += (new := measure(worker, name, problem, Path(folder), args))
                    print(name, worker.solver.name, [show(cell) for cell in new], file=sys.stderr, flush=True)
                    if worker.process is not None:
                        worker.load(warm_up[False], "F", [])
            if args.json:
                args.json.write_text(json.dumps([asdict(cell) for cell in cells]))
        for worker in workers:
            worker.stop()
    report(cells, args.limit)


if __name__ == "__main__":
    main()
