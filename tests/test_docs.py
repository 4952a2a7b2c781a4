"""Runs the examples and every code block of the README and the docs, and checks the output that they show.

With the environment variable REWRITE_OUTPUT=1, the shown output is replaced by what was printed.
"""

import os
import re
import shlex
import shutil
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path

import pytest
from naive import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
SET_UP = re.compile(r"python3 -m venv \.venv && \. \.venv/bin/activate && pip install (\.|-e \"\.\[test\]\") && ")
BLOCK = re.compile(r"^```(\w*)\n(.*?)^```", re.MULTILINE | re.DOTALL)
NUMBER = re.compile(r"-?\d+\.\d+(?:e[-+]?\d+)?")


def run(command, folder):
    environment = {**os.environ, "PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}
    done = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True, timeout=600)
    assert done.returncode == 0, done.stdout[-2000:] + done.stderr[-2000:]
    return done.stdout


def assert_same_output(printed, shown):
    """Words and whole numbers are the same. Fractions may differ as training on another processor makes them."""
    assert NUMBER.sub("#", printed).split() == NUMBER.sub("#", shown).split(), printed
    ours, theirs = (list(map(float, NUMBER.findall(each))) for each in (printed, shown))
    assert ours == pytest.approx(theirs, rel=0.02, abs=0.005), printed


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_code_blocks_and_links(page, tmp_path, monkeypatch, capsys):
    """A page's blocks run in order in one folder. One that begins `# name.ext` is written to that file instead.

    A `text` block is the output of the block before it. The set-up of the README's one-liners is left to `.ci/run`,
    and its test command only collects.
    """
    text = page.read_text("utf-8")
    if "import SurvLoader" in text:
        pytest.importorskip("SurvSet")
    if "\nplink2 " in text and not shutil.which("plink2"):
        pytest.skip("needs plink2")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("torch_tlamm._devices.KERNELS", True)  # put back, whatever a page does
    for name in ("configs", "tests", "pyproject.toml"):
        (tmp_path / name).symlink_to(ROOT / name)
    names = {}
    printed = ""
    rewritten = {}
    for block in BLOCK.finditer(text):
        language, code = block.groups()
        if language == "text" and os.environ.get("REWRITE_OUTPUT"):
            rewritten[block.start()] = "```text\n" + re.sub(r" +$", "", printed, flags=re.MULTILINE) + "```"
        elif language == "text":
            assert_same_output(printed, code)
        elif file := re.match(r"# (\w+\.\w+)\n", code):
            (tmp_path / file[1]).write_text(code)
        elif language == "python":
            exec(code, names)
            printed = capsys.readouterr().out
        else:
            assert language == "bash"
            code = re.sub(
                r"^pytest$", "pytest -n0 --co tests/cox/test_head.py", SET_UP.sub("", code), flags=re.MULTILINE
            )
            printed = run(["bash", "-ec", code], tmp_path)
    if rewritten:
        page.write_text(BLOCK.sub(lambda block: rewritten.get(block.start(), block[0]), text), "utf-8")
    for target in re.findall(r"\]\(([^)#:]+)[)#]", text):
        assert (page.parent / target).exists(), target


def example(line, folder):
    name, *arguments = shlex.split(line)
    return run([sys.executable, ROOT / f"examples/{name}.py", *arguments], folder)


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("plain_loop", f"selected: {list(range(10))}"),
        ("lightning_linear", "selected: [0, 1, 2, 3, 4, 5, 6, 7, 8, 9"),
        ("own_pipeline", "hazard ratio of hormone therapy: 0."),
        ("stanford_heart", "-0.010251"),  # the transplant's coefficient, as coxph gives it
        ("slides_and_omics --epochs 1", "linear, genes alone"),
        ("two_causes", "cumulative incidence"),
        pytest.param(
            "gene_expression",
            "Harrell's C: 0.",
            marks=pytest.mark.skipif(not find_spec("SurvSet"), reason="needs SurvSet"),
        ),
    ],
)
def test_examples(name, expected, tmp_path):
    assert expected in example(name, tmp_path)


@pytest.mark.parametrize("name", ["deep_mlp", "sequence_model"])
def test_deep_examples(name, tmp_path):
    used, width, _, sparse, dense, linear = map(float, re.findall(r"\d+\.?\d*", example(f"{name} --seeds 0", tmp_path)))
    assert (used <= width / 4, sparse > dense - 0.01, sparse > linear + 0.05) == (True, True, True)


@pytest.mark.parametrize("name", ["own_module", "pretrained_text"])
def test_examples_of_a_head_on_ones_own_network(name, tmp_path):
    if name == "pretrained_text":
        pytest.importorskip("transformers")
    printed = example(name, tmp_path)
    concordance, slope = (float(re.search(rf"{each} ([\d.]+)", printed)[1]) for each in ("concordance", "slope"))
    assert (concordance > 0.65, 0.7 < slope < 1.4) == (True, True)


def test_the_papers_script(tmp_path):
    (tmp_path / "small.yaml").write_text((ROOT / "configs/paper/timing.yaml").read_text().replace("2400", "30"))
    assert "| scad | ilamm |" in run(
        [sys.executable, ROOT / "benchmarks/paper.py", "small.yaml", "--repetitions", "1"], tmp_path
    )
