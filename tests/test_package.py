import ast
import os
import subprocess
import sys
import threading

import pytest
import torch
from naive import ROOT

import torch_tlamm as tl
from torch_tlamm._jit.threads import in_threads

# A part may import only from lines below its own.
LAYERS = [
    "__main__",
    "_cli",
    "plots sklearn lightning",
    "_selection _deep _tables",
    "_solver",
    "_matrix",
    "_model metrics data",
    "_optim _cox",
    "_penalty _features",
    "_jit _devices",
    "_inputs _ranks _files _warnings _options __version__",
    "_types",
]
FORBIDDEN = {("_cox", "_penalty"), ("_selection", "_files"), ("_solver", "_model")}


def python(code, **environment):
    done = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, env={**os.environ, **environment}
    )
    assert done.returncode == 0, done.stderr
    return done


def test_imports_point_one_way():
    depth = {name: index for index, line in enumerate(LAYERS) for name in line.split()}
    for file in set((ROOT / "torch_tlamm").rglob("*.py")) - {ROOT / "torch_tlamm/__init__.py"}:
        parts = file.relative_to(ROOT / "torch_tlamm").with_suffix("").parts
        for node in ast.walk(ast.parse(file.read_text("utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.level == len(parts):
                for target in [node.module.split(".")[0]] if node.module else [each.name for each in node.names]:
                    assert depth[target] > depth[parts[0]], (file, target)
                    assert (parts[0], target) not in FORBIDDEN


@pytest.mark.parametrize(
    ("code", "unwanted"),
    [
        (
            "from torch_tlamm import *; fit_cv(*data.simulate(200, 12)[:2])",
            "pytorch_lightning lightning torchmetrics sklearn matplotlib pandas",
        ),
        ("import torch_tlamm._cli", "torch numpy"),
    ],
)
def test_slow_imports_wait_until_needed(code, unwanted):
    assert not set(unwanted.split()) & set(python(f"{code}; import sys; print(*sys.modules)").stdout.split())


def test_every_public_name_is_in_the_api_page():
    page = (ROOT / "docs/api.md").read_text("utf-8")
    for module in (tl, tl.data, tl.metrics, tl.lightning, tl.plots, tl.sklearn):
        assert [name for name in module.__all__ if not getattr(module, name).__doc__ or name not in page] == []


def test_compiling_says_so_once_and_is_cached(tmp_path):
    code = "import torch_tlamm as tl; tl.metrics.concordance_index([1, 2], tl.Outcome([1, 1], [1, 2]))"
    assert [python(code, NUMBA_CACHE_DIR=str(tmp_path)).stderr.count("compiling") for _ in range(2)] == [1, 0]


def test_a_read_only_install_caches_in_the_users_folder_or_says_why_not(tmp_path):
    code = """
import os, tempfile, torch_tlamm as tl
real = tempfile.TemporaryFile
def guarded(*args, dir=None, **options):
    if dir and not (os.environ["HOME_WRITABLE"] and dir.startswith(os.environ["HOME"])):
        raise PermissionError(dir)
    return real(*args, dir=dir, **options)
tempfile.TemporaryFile = guarded
tl.metrics.concordance_index([1, 2], tl.Outcome([1, 1], [1, 2]))
"""
    home = {"HOME": str(tmp_path), "XDG_CACHE_HOME": str(tmp_path), "NUMBA_CACHE_DIR": ""}
    assert "set NUMBA_CACHE_DIR" in python(code, HOME_WRITABLE="", **home).stderr
    assert [python(code, HOME_WRITABLE="1", **home).stderr.count("compiling") for _ in range(2)] == [1, 0]


@pytest.mark.parametrize("threads", [1, 2])
def test_torchs_thread_count_is_respected(threads, two_threads):

    torch.set_num_threads(threads)
    meeting = threading.Barrier(threads, timeout=60)
    assert len(set(in_threads(lambda _: (meeting.wait(), threading.get_ident())[1], range(8)))) == threads
