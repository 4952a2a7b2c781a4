"""Files as portals and statistics packages write them. Each must give the clean table's cohort, or say why not."""

import gzip
import sys
import zipfile

import anndata
import numpy as np
import pandas as pd
import pyreadstat
import pytest
import torch
from bed_reader import to_bed
from scipy import sparse

import torch_tlamm as tl
from torch_tlamm._cli import main
from torch_tlamm._tables.cohort import read_cohort
from torch_tlamm._tables.formats import memory
from torch_tlamm._tables.spec import TableSpec

X, OUTCOME, _ = tl.data.simulate(60, 3, coef=[1, -1])
X, DEAD, DAYS = X.numpy().round(4), OUTCOME.event.numpy(), np.ceil(OUTCOME.time.numpy() * 500)
IDS = [f"TCGA-AB-{1000 + i}" for i in range(60)]
CLINIC = pd.DataFrame({"id": IDS, "days": DAYS, "dead": DEAD * 1})
CLEAN = CLINIC.assign(A=X[:, 0], B=X[:, 1], C=X[:, 2])
GENES = pd.DataFrame(X.T, pd.Index(list("ABC"), name="gene"), IDS)
ENTRY = pd.Timestamp("2011-01-01") + pd.to_timedelta(np.arange(60) * 9, "D")
EXIT = ENTRY + pd.to_timedelta(DAYS, "D")


@pytest.fixture(autouse=True)
def inside(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    CLINIC.to_csv("clinic.csv", index=False)


def read(table="t", **settings):
    if isinstance(table, pd.DataFrame):
        table.to_csv("t", index=table.index.name is not None)
        table = "t"
    return read_cohort(TableSpec.from_settings({"table": table, "time": "days", "event": "dead", **settings}))


def assert_clean(cohort, rows=slice(None)):
    np.testing.assert_allclose(cohort.X, X[rows], atol=1e-6)
    assert (cohort.outcome.time.tolist(), cohort.outcome.event.tolist()) == (DAYS[rows].tolist(), DEAD[rows].tolist())


def series_matrix(file):
    traits = [
        [f"days: {days:g}", f"dead: {dead}"][:: 1 - 2 * (i % 2)] for i, (_, days, dead) in enumerate(CLINIC.values)
    ]
    lines = [["!Series_title", "A cohort"], ["!Sample_geo_accession", *IDS]]
    lines += [["!Sample_characteristics_ch1", *cells] for cells in zip(*traits, strict=True)]
    head = "".join("\t".join([label, *(f'"{cell}"' for cell in cells)]) + "\n" for label, *cells in lines)
    table = GENES.to_csv(sep="\t")
    with gzip.open(file, "wt") as stream:
        stream.write(f"{head}!series_matrix_table_begin\n{table}!series_matrix_table_end\n")


def gct(file):
    table = pd.concat([CLINIC.set_index("id").T, GENES]).rename_axis("id")
    table.insert(0, "about", ["na", "na", "x", "y", "z"])
    with open(file, "w") as stream:
        stream.write("#1.3\n3\t60\t1\t2\n" + table.to_csv(sep="\t"))


def zipped(file):
    with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("study/README.txt", "About")
        archive.writestr("study/cohort.csv", CLEAN.to_csv(index=False))


LABELLED = CLEAN.assign(dead=CLEAN["dead"] + 1)
WRITERS = {
    "geo": series_matrix,
    "gct": gct,
    "zip": zipped,
    "stata": lambda file: LABELLED.to_stata(file, write_index=False, value_labels={"dead": {1: "Alive", 2: "Dead"}}),
    "new stata": lambda file: CLEAN.to_stata(file, write_index=False, version=118),
    "spss": lambda file: pyreadstat.write_sav(LABELLED, file, variable_value_labels={"dead": {1: "Alive", 2: "Dead"}}),
    "sas": lambda file: pyreadstat.write_xport(CLEAN, file),
    "anndata": lambda file: anndata.AnnData(sparse.csr_matrix(X), CLINIC.set_index("id"), GENES[[]]).write_h5ad(file),
}


@pytest.mark.filterwarnings("error:.*--:UserWarning")
@pytest.mark.parametrize("form", WRITERS)
def test_formats_whole_and_cut_short(form, tmp_path):
    WRITERS[form]("t")
    assert_clean(read(id="id"))
    if form != "sas":  # a transport file states no length
        (tmp_path / "t").write_bytes((tmp_path / "t").read_bytes()[:700])
        with pytest.raises(ValueError, match=r"cut short|cells"):
            read(id="id")


def test_a_missing_reader_names_its_extra(monkeypatch):
    WRITERS["spss"]("t")
    monkeypatch.setitem(sys.modules, "pyreadstat", None)
    with pytest.raises(ValueError, match=r"\[stats\]"):
        read()


def test_plink_is_fitted_from_disk_and_predicts(capsys):
    calls = np.random.default_rng(0).binomial(2, 0.3, (60, 50)).astype(float)
    calls[:, 7], calls[3, 7] = np.digitize(X[:, 0], [-0.5, 0.5]), np.nan
    to_bed(
        "g.bed", calls[::-1].copy(), {"iid": IDS[::-1], "sid": [f"rs{j}" for j in range(50)], "allele_1": ["A"] * 50}
    )
    CLEAN.to_csv("clinic.csv", index=False)
    assert (
        main(
            [
                "fit",
                "g.bed",
                "--outcomes",
                "clinic.csv",
                "--time",
                "days",
                "--event",
                "dead",
                "--unpenalised",
                "B",
                "--lam",
                "0.2",
                "--out",
                "out",
            ]
        )
        == 0
    )
    calls[3, 7] = np.nanmean(calls[:, 7])
    whole = np.column_stack([X[:, 1], calls])
    expected, model = tl.fit(whole, tl.Outcome(DEAD, DAYS), 0.2, penalty_factor=[0] + [1] * 50), tl.load("out/model.pt")
    torch.testing.assert_close(model.coef, expected.coef, atol=1e-4, rtol=0)
    assert "rs7_A" in model.summary().index
    assert main(["predict", "out", "g.bed", "--outcomes", "clinic.csv", "--out", "scores.csv"]) == 0
    np.testing.assert_allclose(pd.read_csv("scores.csv")["risk_score"][::-1], expected.predict(whole), atol=1e-3)


@pytest.mark.parametrize("file", ["t.gz", "t.zip"])
def test_what_would_expand_past_memory_is_refused_before_it_is_read(file, monkeypatch):
    pd.DataFrame({"a": ["0" * 3_000_000]}).to_csv(file)
    monkeypatch.setattr(memory, "available_memory", lambda: 10**6)
    with pytest.raises(ValueError, match="expands and would need"):
        read(file)


@pytest.mark.parametrize(("name", "values"), [("CNSR", 1 - DEAD), ("is_alive", np.where(DEAD, "no", "yes"))])
def test_a_flag_of_censoring_is_turned_round(name, values):
    with pytest.warns(UserWarning, match="--event-value"):
        assert_clean(read(CLEAN.drop(columns="dead").assign(**{name: values}), event=name, id="id"))


def test_several_times_and_dates():
    split = CLEAN.assign(days=CLEAN["days"].where(DEAD), last_seen=CLEAN["days"].mask(DEAD))
    assert_clean(read(split, time=["days", "last_seen"], id="id"))
    with pytest.raises(ValueError, match=r"censored rows.*last_seen"):
        read(split, missing="drop", id="id")
    serial = {"entry": (ENTRY - pd.Timestamp("1899-12-30")).days, "date": (EXIT - pd.Timestamp("1899-12-30")).days}
    for form in ("%Y-%m-%d", "%d/%m/%Y", "%m/%d/%Y", "%Y%m%d", "%d%b%Y", None):
        dates = {"entry": ENTRY.strftime(form), "date": EXIT.strftime(form)} if form else serial
        table = CLEAN.drop(columns="days").assign(**dates)
        assert_clean(read(table, time="date", origin="entry", id="id"))
        with pytest.raises(ValueError, match=r"dates.*--origin"):
            read(table, time="date", id="id")
    with pytest.raises(ValueError, match="either way round"):
        read(CLEAN.assign(entry="01/02/2020", days="03/04/2021"), origin="entry", id="id")


@pytest.mark.parametrize(
    ("table", "settings", "message"),
    [
        (CLEAN.assign(A=CLEAN["A"].mask(CLEAN.index == 3, -999)), {}, "-999 stands far.* in A"),
        (CLEAN.rename(columns={"dead": "cens"}), {"event": "cens"}, "--event-value 0"),
        (
            CLEAN.assign(dead=["Relpase", *np.where(DEAD, "Relapse", "No relapse")[1:]]),
            {"event_value": "Relapse"},
            "relpase",
        ),
        (CLEAN.assign(dead=["Unknown", *DEAD[1:] * 1]), {"missing": "drop"}, "unknown is neither"),
        (CLEAN.assign(DFS_MONTHS=X[:, 0] ** 2, vital_status=X[:, 1] > 0), {}, "DFS_MONTHS, vital_status.*endpoint"),
        (pd.concat([CLEAN, CLEAN[:5].assign(A=0)]), {}, "differ in A. Only each patient's first row"),
        (pd.concat([CLEAN, CLEAN[:5].assign(days=1)]), {}, "5 patients have more than one row"),
        (CLEAN.assign(days=DAYS + 40_000), {}, "serial dates"),
    ],
)
def test_doubts_are_voiced(table, settings, message):
    with pytest.warns(UserWarning, match=message):
        read(table, id="id", **settings)


def test_copies_and_declared_missing_numbers_are_dropped_with_a_reason():
    cohort = read(pd.concat([CLEAN.assign(A=[-999.0, *X[1:, 0]]), CLEAN[5:9]]), id="id", na_values=-999, missing="drop")
    assert_clean(cohort, slice(1, None))
    assert [note.split(" rows ")[1][:12] for note in cohort.notes] == ["that repeat ", "with missing"]


@pytest.mark.parametrize(
    "spell", [lambda name: name + "-01A-11R", lambda name: name.replace("-", ".") + ".01", str.lower]
)
def test_sample_names_join(spell):
    others = pd.DataFrame(9.0, GENES.index, [IDS[0] + "-06A", IDS[1] + "-11A"])
    cohort = read(pd.concat([others, GENES.rename(columns=spell)], axis=1), outcomes="clinic.csv")
    assert_clean(cohort)
    assert spell is str.lower or sum("several samples" in note or "normal tissue" in note for note in cohort.notes) == 2


def test_awkward_genes_fit_and_predict_alike(capsys):
    genes = pd.concat([GENES[:1] + 1, GENES[:1] - 1, GENES[1:].rename(index={"B": "days"})])
    genes.insert(0, "Entrez_Gene_Id", [1, 1, 2, 3])
    cohort = read(genes, outcomes="clinic.csv")
    assert_clean(cohort)
    assert (
        main(
            ["fit", "t", "--outcomes", "clinic.csv", "--time", "days", "--event", "dead", "--lam", "0", "--out", "out"]
        )
        == 0
    )
    assert main(["predict", "out", "t", "--out", "scores.csv"]) == 0
    np.testing.assert_allclose(
        pd.read_csv("scores.csv")["risk_score"], tl.fit(X, cohort.outcome, 0).predict(X), atol=1e-6
    )
    assert main(["evaluate", "out", "t", "--outcomes", "clinic.csv"]) == 0
    assert capsys.readouterr().out.count("averaged: A") == 2


def test_keeping_columns(tmp_path):
    (tmp_path / "names.txt").write_text("c\nabsent\n", "utf-16")
    assert read(CLEAN, keep=["[ab]"], id="id").names == ["A", "B"]
    with pytest.warns(UserWarning, match="absent"):
        assert read(CLEAN, keep_file="names.txt", unpenalised="A", id="id").names == ["A", "C"]
