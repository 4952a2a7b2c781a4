"""The solvers that `speed.py` times, each driven in its own process. Peak memory is read from Linux's /proc."""

import argparse
import math
import os
import queue
import subprocess
import sys
import threading
from dataclasses import dataclass
from pathlib import Path

HERE = Path(__file__).parent
CORES = os.cpu_count() or 1
JOBS = {
    "lasso": "Lasso fit",
    "mcp": "MCP fit",
    "path": "Lasso path",
    "deep": "deep path",
    "mcp_path": "MCP path",
    "cv": "5-fold CV",
    "groups": "group Lasso path",
}
DEFAULT_CALLS = {  # with nothing set. The peers' own default CV is a Lasso's.
    "default_cv": "default CV",
    "default_lasso_cv": "default Lasso CV",
    "default_path": "default path",
    "default_ic": "default IC",
}
JOBS |= DEFAULT_CALLS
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
    Solver("column-major", "ours", tuple(JOBS)),
    Solver("row-major", "ours", tuple(JOBS), "C", cannot=("sparse",)),
    Solver("GPU route", "ours", tuple(JOBS)),
]
PEERS = [
    Solver("adelie", "adelie", (*LASSO_JOBS, "groups", "cv", "default_cv"), "FC", (1, CORES)),
    Solver("skglm", "skglm", (*LASSO_JOBS, "mcp"), "FC", (1, CORES), cannot=("start-stop",)),
    Solver("sksurv", "sksurv", LASSO_JOBS, "FC", ties="breslow", cannot=("start-stop", "sparse")),
    Solver("glmstar", "glmstar", (*LASSO_JOBS, "default_cv"), "FC"),
    Solver("glmnet", "glmnet", (*LASSO_JOBS, "cv", "default_cv"), ties="breslow"),
    Solver("ncvreg", "ncvreg", (*LASSO_JOBS, "mcp", "default_cv"), ties="breslow", cannot=("start-stop", "sparse")),
]


class Worker:
    """A solver's process, started again after it is stopped for taking too long."""

    def __init__(self, solver: Solver, args: argparse.Namespace, warm_up: dict[bool, Path]) -> None:
        self.solver, self.warm_up, self.process, self.loaded = solver, warm_up, None, None
        python = {"ours": sys.executable, "adelie": args.adelie_python}.get(solver.program, args.peers_python)
        script = (
            ["Rscript", HERE / "worker.R"] if solver.program in ("glmnet", "ncvreg") else [python, HERE / "worker.py"]
        )
        self.command = [*script, solver.program]
        as_device = "1" if solver.name == "GPU route" else "0"
        self.environment = {**os.environ, "BENCHMARK_DEVICE": args.device, "TORCH_TLAMM_AS_DEVICE": as_device}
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
            raise TimeoutError(f"over {math.floor(patience)} s") from None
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
                self.ask("run", job, 1, 0)
                self.warmed.add((small, layout, job))
        if self.loaded != (folder, layout):
            self.ask("load", folder, layout)
            self.loaded = (folder, layout)

    def unload(self) -> None:
        """Free the problem's memory."""
        if self.process is not None:
            self.load(self.warm_up[False], "F", [])

    def time(self, job: str, threads: int, repeat: float, patience: float) -> tuple[float, int, float]:
        """The shortest of the runs begun in `repeat` seconds, its passes, and the rise in peak resident megabytes."""
        proc = Path(f"/proc/{self.process.pid}")
        if proc.exists():
            (proc / "clear_refs").write_text("5")
        before = peak_megabytes(proc)
        seconds, passes = self.ask("run", job, threads, repeat, patience=patience + repeat).split()
        return float(seconds), int(passes), max(peak_megabytes(proc) - before, 0.0)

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
    return int((proc / "status").read_text().split("VmHWM:")[1].split()[0]) / 1000 if proc.exists() else math.nan
