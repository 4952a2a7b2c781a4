"""How often the reader suspects a leak, or a patient column, in SurvSet's cohorts of one row a patient."""

import tempfile
import warnings
from pathlib import Path

from SurvSet.data import SurvLoader

import torch_tlamm as tl

ALARMS = ("leak", "share their outcome")

if __name__ == "__main__":
    loader = SurvLoader()
    names = loader.df_ds.query("not is_td")["ds"]
    with tempfile.TemporaryDirectory() as folder:
        for name in names:
            table = loader.load_dataset(name)["df"].drop(columns="pid")
            table[table["time"] > 0].to_parquet(file := Path(folder) / "cohort.parquet")
            with warnings.catch_warnings(record=True) as said:
                warnings.simplefilter("always")
                tl.data.read(file, time="time", event="event", event_value=1, missing="impute")
            for each in said:
                if any(alarm in str(each.message) for alarm in ALARMS):
                    print(f"{name}: {each.message}")
    print(f"{len(names)} cohorts were read.")
