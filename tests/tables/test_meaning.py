"""Files whose meaning is not on their face: repeated patients, several endpoints, typed columns, a second cohort."""

import shutil
import subprocess
from decimal import Decimal
from pathlib import Path

import anndata
import naive
import numpy as np
import pandas as pd
import pyreadstat
import pytest
import rdata
import torch
from hypothesis import given
from hypothesis import strategies as st

import torch_tlamm as tl
from torch_tlamm._cli import main
from torch_tlamm._tables.cohort import read_cohort
from torch_tlamm._tables.formats import memory
from torch_tlamm._tables.keywords import in_keywords
from torch_tlamm._tables.meaning.column_lists import read_groups
from torch_tlamm._tables.spec import TableSpec

VALUES, OUTCOME, _ = tl.data.simulate(90, 4, coef=[1, -1, 0.7, 0.4])
GENES = pd.DataFrame(VALUES.numpy().round(3) + 6, columns=["TP53", "MYC", "EGFR", "KRAS"])
DAYS, DEAD = np.ceil(OUTCOME.time.numpy() * 600), OUTCOME.event.numpy()
BARCODES = [f"TCGA-C{i % 7}-{2000 + i}" for i in range(90)]
TABLE = pd.DataFrame({"id": BARCODES, "days": DAYS, "dead": 1 * DEAD}).join(GENES)
STAGE = np.array(["II", "I", "III"])[np.arange(90) % 7 % 3]


@pytest.fixture(autouse=True)
def inside(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def csv(table, name="t.csv", **options):
    table.to_csv(name, **{"index": False} | options)
    return name


def read(file, time="days", event="dead", **settings):
    return tl.data.read(file, time, event, **settings)


def assert_is_the_cohort(found, features=GENES, rows=slice(None)):
    X, outcome, _ = found
    assert list(X.columns) == list(features.columns)
    np.testing.assert_allclose(X, features[rows])
    np.testing.assert_array_equal([outcome.time, outcome.event], [DAYS[rows], DEAD[rows]])


def test_python_and_the_command_line_read_alike():
    file = csv(TABLE.assign(stage=np.where(np.arange(90) % 2, STAGE, np.char.add(np.char.lower(STAGE), " "))))
    X, outcome, understood = read(file, reference="stage=II")
    assert (list(X.stage.cat.categories), list(X.index)) == (["ii", "i", "iii"], BARCODES)
    assert f"90 rows, {DEAD.sum()} events" in str(understood)
    assert main(f"fit {file} --time days --event dead --lam 0 --no-evaluate --reference stage=II --out a".split()) == 0
    pd.testing.assert_frame_equal(
        tl.load("a/model.pt").summary(), tl.fit(X, outcome, 0).summary().drop(columns="group"), atol=1e-4
    )
    assert "The reference level of stage is ii." in Path("a/report.html").read_text()
    with pytest.warns(UserWarning, match="offset=understood.offset"):
        np.testing.assert_array_equal(read(file, offset="MYC").understood.offset, GENES.MYC)


def test_a_frame_keeps_its_own_spellings_and_a_file_imputes_the_commonest_level():
    table = TABLE.assign(stage=np.where(np.arange(90) < 50, "b", np.where(np.arange(90) < 80, "B", "c")))
    assert tl.fit(table[["stage"]], OUTCOME, 0).feature_names == ["stage=b", "stage=c"]
    table.loc[:2, ["stage", "MYC"]] = None
    X = read(csv(table.replace("B", "a")), missing="impute").X
    assert (X.stage.iloc[0], X.MYC.iloc[0]) == ("b", pytest.approx(GENES.MYC[3:].median()))


def test_rows_are_chosen_by_conditions_on_either_table():
    table = TABLE.assign(stage=STAGE, age=np.arange(90) % 40)
    rows = (STAGE != "III") & (table.age >= 18)
    assert_is_the_cohort(read(csv(table), where=["stage=I,ii", "age>=18"], ignore=["stage", "age"]), rows=rows)
    clinic = csv(table[["id", "days", "dead", "stage", "age"]], "clinic.csv")
    assert_is_the_cohort(
        read(csv(TABLE[["id", *GENES]], "g.csv"), outcomes=clinic, where=["stage!=III", "age>17"]), rows=rows
    )
    for condition, words in (
        ("stage=IV", "It holds i, ii, iii"),
        ("stag=I", "Did you mean"),
        ("stage", "such as"),
        ("age>99", "No row"),
    ):
        with pytest.raises(ValueError, match=words):
            read("t.csv", where=condition)


@pytest.mark.parametrize("copies", [2, 6])
def test_a_patient_who_is_listed_for_each_treatment_counts_once(copies):
    listed = TABLE.loc[TABLE.index.repeat(copies)].assign(drug=np.resize(["a", "b"], 90 * copies))
    listed = listed.rename(columns={"id": "case_submitter_id"}).reset_index(drop=True)
    assert_is_the_cohort(read(csv(listed, index=True), ignore="drug"))
    with pytest.warns(UserWarning, match="differ in drug"):
        assert len(read("t.csv").X) == 90
    assert_is_the_cohort(read("t.csv", one_row_per="case_submitter_id", ignore="drug"))
    genes = csv(GENES.set_axis(BARCODES).T, "genes.csv", index=True)
    clinic = csv(listed.drop(columns=list(GENES)).assign(case_id="x").iloc[:, [4, 0, 1, 2, 3]], "clinic.csv")
    assert_is_the_cohort(read(genes, outcomes=clinic))
    with pytest.raises(ValueError, match="`one_row_per`"):
        read(genes, outcomes=clinic, covariates="drug")


def test_two_eyes_of_a_patient_both_count_but_stay_together():
    eyes = TABLE.assign(id=np.arange(90) // 2 + 500)
    eyes.loc[:19, ["days", "dead"]] = [900, 0]
    with pytest.warns(UserWarning, match="share a fold|understood.groups"):
        X, _, understood = read(csv(eyes))
    assert (len(X), len(set(understood.groups))) == (90, 45)


def test_normal_tissue_and_second_samples_are_left_out():
    tumours = TABLE.assign(id=TABLE.id + "-01A")
    others = [TABLE[:9].assign(id=TABLE.id + ending, MYC=0.5) for ending in ("-11A", "-06A")]
    with pytest.warns(UserWarning, match="normal tissue|first row"):
        assert_is_the_cohort(read(csv(pd.concat([others[0], tumours, others[1]]))))


def test_several_endpoints_need_a_choice():
    trial = TABLE.drop(columns="id").assign(USUBJID=BARCODES, PARAMCD="OS", EVNTDESC=np.where(DEAD, "Death", "Alive"))
    file = csv(pd.concat([trial.assign(PARAMCD="PFS", days=3), trial]))
    with pytest.raises(ValueError, match="where='PARAMCD=OS'"):
        read(file)
    assert_is_the_cohort(read(file, where="PARAMCD=OS"))


@pytest.mark.parametrize("name", ["case_no", "PatientId", "eid", "hospital number"])
def test_numeric_ids_and_empty_columns_are_not_features(name):
    numbers = np.random.default_rng(0).permutation(90) * 977 + 500_000
    table = TABLE.drop(columns="id").assign(remarks=None, **{name: numbers})
    with pytest.warns(UserWarning, match=name):
        assert_is_the_cohort(read(csv(table)))
    assert name in read("t.csv", covariates=name).X
    with pytest.warns(UserWarning, match="looks like an id"):
        read(csv(table.rename(columns={name: "ref"})))


@pytest.mark.parametrize("ending", ["dta", "sav"])
def test_labels_and_day_numbers_of_stata_and_spss(ending, monkeypatch):
    entered = pd.Timestamp("2005-03-01") + pd.to_timedelta(np.arange(90) * 11, "D")
    left = (entered - pd.Timestamp("1960-01-01")).days + DAYS
    left = left if ending == "dta" else (left + 137_775) * 86_400
    table = GENES.assign(dead=1 + DEAD, entered=entered, exit_date=left)
    labels = {"dead": {1: "No", 2: "Yes"}}
    if ending == "dta":
        table.to_stata("t.dta", write_index=False, value_labels=labels, convert_dates={"entered": "td"})
    else:
        pyreadstat.write_sav(table, "t.sav", variable_value_labels=labels)
    assert_is_the_cohort(read(f"t.{ending}", "exit_date", origin="entered"))
    with pytest.raises(ValueError, match="`origin`"):
        read(f"t.{ending}", "exit_date")
    monkeypatch.setattr(memory, "available_memory", lambda: 1000)
    with pytest.raises(ValueError, match="would need"):
        read(f"t.{ending}")


def test_parquets_types_are_kept():
    TABLE.assign(MYC=[Decimal(f"{each:.3f}") for each in GENES.MYC]).to_parquet("t.parquet")
    assert_is_the_cohort(read("t.parquet", decimal=","))
    for levels in (["1", "2", "7"], [1, 2, 7]):
        TABLE.assign(site=pd.Categorical(np.resize(levels, 90))).to_parquet("t.parquet")
        assert list(read("t.parquet").X.site.cat.categories) == ["1", "2", "7"]


def lines(*rows):
    return "".join("\t".join(map(str, row)) + "\n" for row in rows)


def test_a_gcts_missing_code_and_a_dye_swap():
    genes = [[name, *GENES[name]] for name in GENES]
    is_known = np.arange(90) > 4
    traits = [["days", *np.where(is_known, DAYS, -666)], ["dead", *TABLE.dead]]
    Path("t.gct").write_text(lines(["#1.3"], [4, 90, 0, 2], ["id", *BARCODES], *traits, *genes))
    assert_is_the_cohort(read("t.gct", missing="drop"), rows=is_known)
    said = [
        [
            f"!Sample_characteristics_ch{channel}",
            *(f"{name}: {value if i % 2 == channel % 2 else 0}" for i, value in enumerate(TABLE[name])),
        ]
        for channel in (1, 2)
        for name in ("days", "dead")
    ]
    body = [["!series_matrix_table_begin"], ["ID_REF", *BARCODES], *genes, ["!series_matrix_table_end"]]
    Path("t.txt").write_text(lines(["!Sample_geo_accession", *BARCODES], *said, *body))
    with pytest.warns(UserWarning, match="dye swap"):
        assert_is_the_cohort(read("t.txt"))


def test_anndatas_layers():
    parts = (TABLE.set_index("id")[["days", "dead"]], pd.DataFrame(index=list(GENES)))
    anndata.AnnData(None, *parts, layers={"logged": GENES.to_numpy(), "counts": 2 ** GENES.to_numpy()}).write_h5ad(
        "t.h5ad"
    )
    with pytest.raises(ValueError, match="`layer`: counts, logged"):
        read("t.h5ad")
    assert_is_the_cohort(read("t.h5ad", layer="logged"))


writes_r_files = pytest.mark.skipif(not hasattr(rdata, "write_rds"), reason="needs rdata 1.0, and so Python 3.11")


@writes_r_files
def test_rs_files():
    rdata.write_rds("t.rds", TABLE)
    assert_is_the_cohort(read("t.rds"))
    rdata.write_rda("t.RData", {"cohort": TABLE, "other": GENES}, compression="xz")
    with pytest.raises(ValueError, match="cohort, other"):
        read("t.RData")
    assert_is_the_cohort(read("t.RData", sheet="cohort"))


@pytest.mark.skipif(not shutil.which("Rscript"), reason="needs R")
def test_what_r_itself_writes():
    script = """d <- read.csv("t.csv", row.names = 1); saveRDS(t(as.matrix(d[-(1:2)])), "genes.rds")
    clinic <- data.frame(dead = d$dead > 0, from = as.Date("2010-01-01"), row.names = rownames(d))
    clinic$to <- clinic$from + d$days; save(clinic, file = "clinic.RData")"""
    csv(TABLE)
    subprocess.run(["Rscript", "-e", script], check=True)
    assert_is_the_cohort(read("genes.rds", "to", outcomes="clinic.RData", origin="from"))


def test_a_sheet_that_is_formatted_to_its_end():
    with pd.ExcelWriter("t.xlsx") as writer:
        TABLE.to_excel(writer, sheet_name="a", index=False)
        writer.sheets["a"]["XFD1048576"].number_format = "0.0"
    assert_is_the_cohort(read("t.xlsx"))


def test_a_config_names_columns_as_they_are_written():
    csv(TABLE.assign(**{"NO": 1.5, "010": 2.5}))
    Path("a.yaml").write_text(
        "table: t.csv\ntime: days\nevent: dead\nignore: [NO, 010]\nlam: 0\nno_evaluate: yes\nout: a"
    )
    assert main(["fit", "--config", "a.yaml"]) == 0
    assert tl.load("a/model.pt").feature_names == list(GENES)


def test_plinks_phenotype_table_is_joined_on_iid():
    file = naive.write_bed("a", np.digitize(GENES, [6, 7]), iid=BARCODES)
    phenotypes = TABLE.rename(columns={"id": "IID"}).assign(FID=BARCODES[::-1])[["FID", "IID", "days", "dead"]]
    np.testing.assert_array_equal(read(file, outcomes=csv(phenotypes, sep=" ")).outcome.time, DAYS)


@given(
    st.lists(st.sampled_from(["a b", 'say "x"', "x,y", "two\nlines", "plain"]), min_size=30, max_size=30),
    st.sampled_from([0, 1, 2]),
)
def test_quoted_cells_after_the_first_rows_are_read_as_pandas_wrote_them(tmp_path_factory, notes, quoting):
    table = pd.DataFrame(
        {"days": np.arange(2100.0), "dead": 1, "note": np.resize(notes, 2100), "x": np.arange(2100) / 7}
    )
    X = read(csv(table, tmp_path_factory.mktemp("a") / "t.csv", quoting=quoting), categorical="note").X
    assert (X.note.tolist(), X.x.tolist()) == ([" ".join(each.split()) for each in table.note], table.x.tolist())


@pytest.fixture
def model():
    assert main(f"fit {csv(TABLE)} --time days --event dead --lam 0.01 --no-evaluate --out a".split()) == 0
    return tl.load("a/model.pt")


@pytest.mark.parametrize("change", [np.exp2, lambda x: x - 6, lambda x: x.assign(MYC=x.MYC * 1000)])
def test_another_scale_is_noticed(model, change, recwarn):
    for rows in (slice(1), slice(25), slice(None)):
        model.predict(GENES[rows])
    assert not [each for each in recwarn if "scale" in str(each.message)]
    with pytest.warns(UserWarning, match="another scale.*MYC"):
        model.predict(change(GENES))


def test_another_unit_of_time_is_noticed(model, capsys):
    assert main(["evaluate", "a", csv(TABLE.assign(days=DAYS / 30.44), "b.csv")]) == 0
    assert "months" in capsys.readouterr().err
    assert main(["predict", "a", "t.csv", "--times", "12", "24"]) == 0
    assert "fit's units" in capsys.readouterr().err


def test_standardising_absent_genes_and_recalibration(model, capsys):
    other = TABLE.assign(**{name: 3 * GENES[name] - 40 for name in GENES})
    assert main(["predict", "a", csv(other, "b.csv"), "--standardize", "--out", "scores.csv"]) == 0
    np.testing.assert_allclose(pd.read_csv("scores.csv").risk_score, model.predict(GENES))
    fewer = csv(TABLE.drop(columns="KRAS"), "c.csv")
    assert main(["predict", "a", fewer]) == 1
    assert "--allow-absent" in capsys.readouterr().err
    assert main(["predict", "a", fewer, "--allow-absent", "--out", "fewer.csv"]) == 0
    np.testing.assert_allclose(pd.read_csv("fewer.csv").risk_score, model.predict(GENES.assign(KRAS=GENES.KRAS.mean())))
    assert main(["evaluate", "a", fewer, "--allow-absent", "--out", "fewer"]) == 0
    with pytest.raises(ValueError, match="too much"):
        model.align(GENES[["KRAS"]], allow_absent=True)
    assert main(["evaluate", "a", "b.csv", "--recalibrate"]) == 0
    expected = model.recalibrate(other, tl.Outcome(DEAD, DAYS)).predict_survival(other, [300])
    torch.testing.assert_close(tl.load("evaluation/recalibrated.pt").predict_survival(other, [300]), expected)


def test_only_the_covariates_that_were_named_are_clinical():
    settings = {"time": "days", "event": "dead", "unpenalised": "MYC", "covariates": "KRAS"}
    settings["outcomes"] = csv(TABLE[["id", "days", "dead", "KRAS"]], "outcomes.csv")
    settings["table"] = csv(TABLE[["id", "TP53", "MYC", "EGFR"]])
    cohort = read_cohort(TableSpec.from_settings(settings))
    assert np.array(cohort.names)[cohort.is_covariate].tolist() == ["MYC", "KRAS"]


@pytest.mark.parametrize("name", ["id", "barcode"])
def test_predictions_keep_an_id_column_that_nobody_named(name):
    file = csv(TABLE.rename(columns={"id": name}))
    main(["fit", file, "--time", "days", "--event", "dead", "--out", "out", "--no-evaluate"])
    main(["predict", "out/model.pt", file, "--out", "scores.csv"])
    assert pd.read_csv("scores.csv")[name].tolist() == BARCODES


def test_two_words_for_censoring_are_no_competing_cause(recwarn):
    status = np.where(DEAD, "relapse", np.resize(["alive", "lost to follow-up"], 90))
    assert_is_the_cohort(read(csv(TABLE.assign(dead=status)), event_value="relapse"))
    assert not [each for each in recwarn if "--competing-value" in str(each.message)]


def test_a_header_may_begin_with_a_comment_sign():
    genes = GENES.set_axis(BARCODES).rename_axis("#sample")
    outcomes = csv(TABLE[["id", "days", "dead"]], "outcomes.csv")
    assert_is_the_cohort(read(csv(genes, index=True), outcomes=outcomes))


def test_a_bad_cell_far_down_a_file_is_placed_on_its_line():
    table = pd.DataFrame({"days": np.arange(1, 5001), "dead": 1, "gene": np.arange(5000) / 7}).astype(object)
    table.loc[4500, "days"] = "soon"
    with pytest.raises(ValueError, match=r"\b4,?502\b"):
        read(csv(table))


def test_an_outcome_needs_both_of_its_columns():
    with pytest.raises(ValueError, match="`time` and `event`"):
        read(csv(TABLE), event=None)


def test_normal_tissue_is_known_by_its_sample_type():
    kinds = np.where(np.arange(90) < 80, "Primary Tumor", "Solid Tissue Normal")
    assert_is_the_cohort(read(csv(TABLE.assign(sample_type=kinds)), ignore="sample_type"), rows=slice(80))


def test_exact_copies_without_an_id_are_named():
    table = TABLE.drop(columns="id")
    with pytest.warns(UserWarning, match="30 rows repeat"):
        read(csv(pd.concat([table, table[:30]])))


def test_yaml_yes_marks_the_word_yes():
    assert_is_the_cohort(read(csv(TABLE.assign(dead=np.where(DEAD, "Yes", "No"))), event_value=True))


def test_a_header_behind_a_comment_sign_may_name_nothing_that_was_asked_for():
    genes = GENES.set_axis(range(1001, 1091)).rename_axis("#sample")
    outcomes = csv(TABLE[["id", "days", "dead"]].assign(id=genes.index), "outcomes.csv")
    assert_is_the_cohort(read(csv(genes, index=True), outcomes=outcomes))


def test_the_sheet_with_the_outcome_is_found():
    with pd.ExcelWriter("t.xlsx") as book:
        pd.DataFrame({"column": ["a", "b"], "meaning": ["c", "d"]}).to_excel(book, sheet_name="Legend", index=False)
        TABLE.to_excel(book, sheet_name="Patients", index=False)
    assert_is_the_cohort(read("t.xlsx"))


@writes_r_files
def test_r_row_names_are_ids():
    rdata.write_rds("t.rds", TABLE.set_index("id").rename_axis(None))
    found = read("t.rds")
    assert_is_the_cohort(found)
    assert found.X.index.tolist() == BARCODES


def test_the_only_layer_stands_in_for_a_missing_x():
    patients = TABLE.set_index("id")[["days", "dead"]]
    anndata.AnnData(obs=patients, var=GENES.T[[]], layers={"log": GENES.to_numpy()}).write("t.h5ad")
    with pytest.warns(UserWarning, match="only layer 'log'"):
        assert_is_the_cohort(read("t.h5ad"))


def test_a_groups_file_may_name_the_group_first():
    Path("groups.csv").write_text("pathway,gene\na,TP53\na,MYC\nb,EGFR\nb,BRAF\n")
    with pytest.warns(UserWarning, match="BRAF"):
        assert read_groups("groups.csv", GENES.columns) == {"TP53": "a", "MYC": "a", "EGFR": "b"}


@pytest.mark.parametrize(
    ("said", "meant"),
    [
        ("Use --missing drop or --missing impute.", "Use missing='drop' or missing='impute'."),
        ("Name them with --id or --ignore to confirm.", "Name them with `id` or `ignore` to confirm."),
        ("If not, pass --event-value 1.", "If not, pass event_value='1'."),
        ("If it means missing, pass --na-values=-99.", "If it means missing, pass na_values='-99'."),
        ("Choose one, as in --where PARAMCD=OS.", "Choose one, as in where='PARAMCD=OS'."),
        ("Leave it out with: --ignore a 'b c'", "Leave it out with: ignore=['a', 'b c']"),
        ("If samples are its columns, use --transpose.", "If samples are its columns, use transpose=True."),
        ("Convert it with plink2 --make-bed.", "Convert it with plink2 --make-bed."),
    ],
)
def test_flags_become_keywords(said, meant):
    assert in_keywords(said) == meant


def test_a_python_caller_is_told_of_keywords(tmp_path):
    (tmp_path / "t.csv").write_text("time,event,x\n1,1,0.5\n2,0,\n3,1,0.7\n")
    with pytest.raises(ValueError, match="missing='drop'") as error:
        tl.data.read(tmp_path / "t.csv", "time", "event")
    assert "--" not in str(error.value)
