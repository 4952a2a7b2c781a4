import ast
import doctest
import inspect
import os
import re
import shutil
import subprocess
import sys
import threading
from typing import get_args

import numpy as np
import pytest
import pytorch_lightning as pl
import torch
from naive import ROOT, write_bed

import torch_tlamm as tl
from torch_tlamm._inputs.types import PenaltyName
from torch_tlamm._jit.threads import in_threads
from torch_tlamm._options import PENALTIES
from torch_tlamm._warnings import muted, warn

# A part may import only from lines below its own.
LAYERS = [
    "__main__",
    "_cli",
    "plots sklearn lightning",
    "_plots",
    "_deep _assessment diagnostics",
    "_selection data",
    "_tables",
    "_solver",
    "_matrix",
    "_model metrics",
    "_optim _cox _genotypes",
    "_penalty",
    "_jit _devices _progress",
    "_inputs _ranks",
    "_files _warnings _options _memory _extras __version__",
    "_defaults",
]
MODULES = (tl, tl.data, tl.diagnostics, tl.metrics, tl.lightning, tl.plots, tl.sklearn)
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
                    if len(parts) > 1 and (ROOT / "torch_tlamm" / target).is_dir():
                        said = (ROOT / "torch_tlamm" / parts[0] / "__init__.py").read_text("utf-8")
                        assert f"`{target}`" in said.partition("it may import")[2], (file, target)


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
    for module in MODULES:
        assert [name for name in module.__all__ if not getattr(module, name).__doc__ or name not in page] == []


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


def trees():
    return {file: ast.parse(file.read_text("utf-8")) for file in (ROOT / "torch_tlamm").rglob("*.py")}


def test_no_line_assigns_several_things():
    for file, tree in trees().items():
        crowded = [
            node for node in ast.walk(tree) if isinstance(node, ast.Assign) and isinstance(node.value, ast.Tuple)
        ]
        assert [node.lineno for node in crowded if isinstance(node.targets[0], ast.Tuple)] == [], file


def test_no_module_reaches_into_anothers_underscore_members():
    def own(node):
        return isinstance(node.value, ast.Name) and node.value.id in ("self", "cls")

    defined = {}
    used = {}
    for file, tree in trees().items():
        members = [node for node in ast.walk(tree) if isinstance(node, ast.Attribute)]
        functions = {node.name for node in ast.walk(tree) if isinstance(node, ast.FunctionDef)}
        defined[file] = functions | {node.attr for node in members if own(node)}
        used[file] = {node.attr for node in members if not isinstance(node.value, ast.Call) and not own(node)}
    ours = {name for names in defined.values() for name in names if name.startswith("_") and not name.endswith("__")}
    for file in used:
        assert (used[file] & ours) - defined[file] <= {"_replace"}, file  # a named tuple's is public


def test_kernels_are_cached_until_any_kernel_source_changes(tmp_path):
    shutil.copytree(ROOT / "torch_tlamm", tmp_path / "torch_tlamm", ignore=shutil.ignore_patterns("__pycache__"))
    code = "import torch_tlamm as tl; tl.metrics.concordance_index([1, 2], tl.Outcome([1, 1], [1, 2]))"

    def compiles():
        copy = f"import sys; sys.path.insert(0, {str(tmp_path)!r}); "
        return python(copy + code, NUMBA_CACHE_DIR="").stderr.count("compiling")

    assert [compiles(), compiles()] == [1, 0]
    with (tmp_path / "torch_tlamm/_solver/stopping.py").open("a") as file:
        file.write("# edited\n")
    assert compiles()


def public_callables():
    """Without the hooks of torch, Lightning and scikit-learn, which are documented there."""
    for each in (getattr(module, name) for module in MODULES for name in module.__all__):
        if inspect.isfunction(each):
            yield each.__name__, each, each.__doc__
        elif inspect.isclass(each) and not issubclass(each, Warning):
            foreign = {name for base in each.__mro__ if "_namespaces" in base.__module__ for name in dir(base)}
            foreign |= {"load_state_dict", "add_param_group"}
            if each not in (tl.CoxModel, tl.CoxPath):  # fits make these
                yield each.__name__, each.__init__, each.__doc__
            for name, method in inspect.getmembers(each, inspect.isroutine):
                is_ours = str(getattr(method, "__module__", "")).startswith("torch_tlamm")
                if is_ours and not name.startswith("_") and name not in foreign - {"forward"}:
                    yield f"{each.__name__}.{name}", method, method.__doc__


def test_docstrings_give_every_argument():
    lacking = []
    for name, function, text in public_callables():
        heads = re.findall(
            r"^ +([\w, *]+):", (text or "").partition("Args:")[2] or (text or "").partition("Attributes:")[2], re.M
        )
        given = set(re.findall(r"\w+", " ".join(heads))) | {"self", "args", "kwargs"}
        if missing := [each for each in inspect.signature(function).parameters if each not in given]:
            lacking.append(f"{name}: {' '.join(missing)}")
    assert not lacking, "\n".join(lacking)


PUBLIC = {name: getattr(module, name) for module in MODULES for name in module.__all__ if name != "data"}
EXAMPLES = {name: text for name, _, text in public_callables() if ">>>" in (text or "")}
EXAMPLES |= {name: each.__doc__ for name, each in PUBLIC.items()}


def test_every_public_name_has_an_example_a_result_and_a_readable_signature():
    for name, each in PUBLIC.items():
        assert ">>>" in each.__doc__, name
        assert inspect.isclass(each) or "Returns:" in each.__doc__, name
    for name, function, _ in public_callables():
        if inspect.isfunction(function):
            shown = str(inspect.signature(function))
            assert (len(shown) < 1000, re.search(r"\bAny\b", shown)) == (True, None), (
                f"{name} shows Any. If that is inside an alias, add `from __future__ import annotations` to its file."
            )
    assert "l1_ratio: the share of lam" in tl.fit_cv.__doc__
    assert {"plots", "metrics", "infer"} <= set(dir(tl))
    assert set(get_args(PenaltyName)) == set(PENALTIES)


@pytest.mark.parametrize(
    ("function", "keyword", "hint"),
    [
        (tl.fit_cv, "penalty_factors", "Did you mean penalty_factor"),
        (tl.fit, "standardise", "Did you mean standardize"),
        (tl.evaluate, "l1ratio", "Did you mean l1_ratio"),
        (tl.fit_signature, "random_state", "Did you mean seed"),
        (tl.infer, "strata", "tl.Outcome"),
    ],
)
def test_a_mistyped_keyword_names_the_function_and_the_remedy(function, keyword, hint):
    with pytest.raises(TypeError, match=rf"^{function.__name__}\(\) .*'{keyword}'.*{hint}"):
        function(None, None, **{keyword: 1})


def test_no_class_name_means_two_things():
    names = [node.name for tree in trees().values() for node in ast.walk(tree) if isinstance(node, ast.ClassDef)]
    assert [name for name in set(names) if names.count(name) > 1 and not name.startswith("_")] == []


@pytest.mark.filterwarnings("ignore::torch_tlamm.ConvergenceWarning")
@pytest.mark.parametrize("name", EXAMPLES)
def test_docstring_examples(name, tmp_path, monkeypatch):
    """They may use `tl`, `np`, `torch`, `pl`, a simulated `X` and `outcome`, and the same subjects' PLINK files."""
    monkeypatch.chdir(tmp_path)
    X, outcome, _ = tl.data.simulate(300, 40)
    write_bed("cohort", np.digitize(X, [0, 1]))
    names = {"tl": tl, "np": np, "torch": torch, "pl": pl, "X": X, "outcome": outcome}
    test = doctest.DocTestParser().get_doctest(EXAMPLES[name], names, name, None, 0)
    assert not doctest.DocTestRunner(optionflags=doctest.NORMALIZE_WHITESPACE | doctest.ELLIPSIS).run(test).failed


def test_muting_in_one_thread_leaves_the_others_warnings():
    is_muted, has_warned = threading.Event(), threading.Event()

    def stay_muted():
        with muted():
            is_muted.set()
            has_warned.wait(60)

    (other := threading.Thread(target=stay_muted)).start()
    is_muted.wait(60)
    with pytest.warns(UserWarning, match="heard"):
        warn("heard")
    has_warned.set()
    other.join()


@pytest.mark.skipif(sys.platform != "linux", reason="needs fork")
def test_a_forked_worker_can_fit_after_its_parent_has_used_threads():
    code = """
import multiprocessing, torch, torch_tlamm as tl
torch.set_num_threads(2)
X, outcome, _ = tl.data.simulate(200, 1200)
fit = lambda: tl.fit_signature(X, outcome, progress=False)
fit()
child = multiprocessing.get_context("fork").Process(target=fit, daemon=True)
child.start()
child.join(200)
print(child.exitcode)
"""
    assert python(code, OMP_NUM_THREADS="2").stdout.strip() == "0"
