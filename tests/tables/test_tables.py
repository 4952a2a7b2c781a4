import gzip

import numpy as np
import pandas as pd
import pytest

from torch_tlamm._tables.cohort import read_cohort
from torch_tlamm._tables.formats import memory
from torch_tlamm._tables.spec import TableSpec
from torch_tlamm.lightning import SurvivalDataModule

RNG = np.random.default_rng(0)
FRAME = pd.DataFrame(
    {
        "time": RNG.uniform(1, 3000, 30).round(1),
        "event": RNG.integers(0, 2, 30),
        "größe": RNG.normal(size=30).round(3),
        "stage": RNG.choice(["i", "ii", "iii"], 30),
        "count": RNG.integers(0, 5000, 30),
    }
)
NAMES = ["größe", "stage=ii", "stage=iii", "count"]
VALUES = np.column_stack([FRAME["größe"], FRAME["stage"] == "ii", FRAME["stage"] == "iii", FRAME["count"]])
IDS = [f"{i:03d}" for i in range(30)]


def csv(frame=FRAME, **options):
    return frame.to_csv(**{"index": False, **options})


def events(yes, no):
    return csv(FRAME.assign(event=np.where(FRAME["event"], yes, no)))


def read(folder, content, **settings):
    file = folder / "table"
    if callable(content):
        with file.open("wb") as stream:
            content(stream)
    else:
        file.write_bytes(content.encode() if isinstance(content, str) else content)
    return read_cohort(TableSpec.from_settings({"table": str(file), "time": "time", "event": "event", **settings}))


def assert_clean(cohort):
    assert [name.casefold() for name in cohort.names] == [name.casefold() for name in NAMES]
    np.testing.assert_array_equal(cohort.X, VALUES)
    assert (cohort.outcome.time.tolist(), cohort.outcome.event.tolist()) == (
        FRAME["time"].tolist(),
        FRAME["event"].tolist(),
    )


SAVED_AS = {
    "plain": csv(),
    "gzipped tsv": gzip.compress(csv(sep="\t").encode()),
    "byte-order mark": csv().encode("utf-8-sig"),
    "utf-16": csv(sep="\t", lineterminator="\r\n").encode("utf-16"),
    "utf-16 without a mark": csv().encode("utf-16-be"),
    "old mac": csv(lineterminator="\r"),
    "decimal commas": csv(sep=";", decimal=","),
    "quoted decimal commas": csv(decimal=","),
    "thousands": csv(FRAME.assign(count=[f"{value:,}" for value in FRAME["count"]])),
    "title": "Cohort, as of March\n\n" + csv(),
    "padded title": "Cohort;;;;\n;;;;\n" + csv(sep=";"),
    "comment header": "#Time,Event,Size,Stage,Count\n#a,b,c,d,e\n" + csv(),
    "blank rows": csv().replace("\n", "\n\n,,,,\n"),
    "trailing delimiters": csv().replace("\n", ",,\n"),
    "case and spaces": csv()
    .replace(",", " , ")
    .replace("time", "\u00a0Time")
    .replace("event", "EVENT")
    .replace("iii", "III"),
    "unnamed index": csv(index=True),
    "write.table": csv(index=True, index_label=False, sep="\t"),
    "minus signs": csv().replace("-", "\u2212"),
    "true/false": events("TRUE", "false"),
    "yes/no": events("Yes", "no"),
    "dead/alive": events("Dead", "Alive"),
    "cBioPortal": events("1:DECEASED", "0:LIVING"),
    "floats": events("1.0", "0.0"),
    "parquet": lambda stream: FRAME.set_axis(IDS).astype({"event": bool, "stage": "category"}).to_parquet(stream),
    "xlsx": lambda stream: FRAME.to_excel(stream, startrow=2, startcol=1, index=False),
}


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("form", SAVED_AS)
def test_files_as_people_save_them(form, tmp_path):
    assert_clean(read(tmp_path, SAVED_AS[form]))


def test_a_legacy_code_page_is_not_guessed_silently(tmp_path):
    with pytest.warns(UserWarning, match="--encoding"):
        assert_clean(read(tmp_path, csv().encode("cp1252")))
    assert_clean(read(tmp_path, csv().encode("cp850"), encoding="cp850"))


def test_event_codings_named_by_a_flag(tmp_path):
    assert_clean(read(tmp_path, events(2, 1), event_value=2))
    assert_clean(read(tmp_path, events("Relapse", "well"), event_value=["relapse", "died"]))


def with_cell(column, value, row=4):
    frame = FRAME.astype(object)
    frame.loc[row, column] = value
    return csv(frame)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (events(2, 1), "holds 1, 2.*--event-value"),
        (with_cell("größe", "pending"), r"'größe' has 'pending' \(row 6\)"),
        (with_cell("time", "12 days"), "'time' has '12 days'"),
        (with_cell("time", -3), "negative in rows 6"),
        (with_cell("stage", "NA"), r"missing values in stage \(1\), first in row 6"),
        (csv().replace("event", "evnt"), "no column 'event'.*'evnt'"),
        (csv().replace("count", "größe"), "more than one column named größe"),
        (csv() + "1,0,2\n", "Row 32.*3 cells"),
        ('time,event,a\n5,1,"1,234"\n6,0,"2,500"\n', "--decimal"),
        (gzip.compress(csv().encode())[:-30], "damaged"),
        (b"\x89PNG\x00\x00\x01" * 9, "not a table"),
        ("", "no rows"),
        ("time,event,a\n", "no rows"),
    ],
    ids=lambda value: value if len(value) < 50 and isinstance(value, str) else "",
)
def test_faults_are_named(content, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        read(tmp_path, content)


def test_ids_and_leaks_are_reported(tmp_path):
    frame = FRAME.assign(name=[f"P{i}" for i in range(30)], X=range(1, 31), patient_id=RNG.permutation(30) * 7)
    with pytest.warns(UserWarning, match="look like ids.*name, X, patient_id"):
        assert_clean(read(tmp_path, csv(frame)))
    for name, values in (("months", FRAME["time"] / 30), ("vital", np.where(FRAME["event"], "dead", "alive"))):
        with pytest.warns(UserWarning, match=f"{name}.* all but equals"):
            read(tmp_path, csv(FRAME.assign(**{name: values})))


def test_dropping_and_imputing(tmp_path):
    content, rest = with_cell("größe", "n.d."), np.delete(VALUES, 4, axis=0)
    np.testing.assert_array_equal(read(tmp_path, content, missing="drop", na_values="N.D.").X, rest)
    assert read(tmp_path, content, missing="impute", na_values="n.d.").X[4, 0] == np.median(rest[:, 0])
    assert read(tmp_path, with_cell("time", ""), missing="impute").notes == [
        "Dropped 1 of 30 rows with missing values: time (1)."
    ]


@pytest.mark.parametrize("turned", [False, True])
def test_joining_a_second_table(turned, tmp_path):
    features = FRAME[["größe", "stage"]].set_axis(IDS)
    features.loc["extra"] = [0.5, "i"]
    clinical = FRAME.assign(sample=IDS, unused=1)[["time", "sample", "event", "count", "unused"]][::-1]
    clinical.to_csv(tmp_path / "clinical.csv", index=False)
    settings = {"outcomes": str(tmp_path / "clinical.csv"), "id": "sample", "unpenalised": "count"}
    cohort = read(tmp_path, (features.T if turned else features).to_csv(), **settings)
    assert_clean(cohort)
    assert (cohort.penalty_factor.tolist(), cohort.notes[-1][:26]) == ([1, 1, 1, 0], "30 samples matched, of 31 ")
    with pytest.raises(ValueError, match="No sample"):
        read(tmp_path, features.set_axis([f"s{i}" for i in range(31)]).to_csv(), **settings)


def test_a_table_too_large_is_refused_after_its_first_rows(tmp_path, monkeypatch):
    monkeypatch.setattr(memory, "available_memory", lambda: 10**7)
    content = "time,event,a\n" + "1.5,1,2.5\n" * 400_000 + "a broken last row\n"
    with pytest.raises(ValueError, match="memory-mapped"):
        read(tmp_path, content)


def test_the_data_module_shares_the_reader(tmp_path):
    (tmp_path / "a.csv").write_text(SAVED_AS["decimal commas"], "utf-8")
    data = SurvivalDataModule(table={"table": str(tmp_path / "a.csv"), "time": "time", "event": "event"})
    np.testing.assert_array_equal(next(iter(data.train_dataloader()))[0], VALUES)
    assert data.feature_names == NAMES
