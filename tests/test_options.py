"""Each public fit, prediction and assessment, taken through each option. Each has a twin that must agree."""

import pickle
import tempfile
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest
import torch

import torch_tlamm as tl
from torch_tlamm import diagnostics

N = 180
RNG = np.random.default_rng(0)
X = pd.DataFrame(RNG.normal(size=(N, 5)), columns=list("abcde"))
WAITS = RNG.exponential([np.full(N, 3.0), np.exp(-X.a + 0.7 * X.b), 2 * np.exp(-0.5 * X.c)])
ROWS = X.assign(status=WAITS.argmin(0), time=WAITS.min(0), fold=np.arange(N) % 3, id=np.arange(N))
NEW = X[:4]
TIMES = [0.2, 0.6]
EXACT = {"ties": "breslow", "tol": 1e-9}
LAMS = [0.2, 0.1, 0.05]


class Case(NamedTuple):
    """A frame whose columns, if present, switch the options on, and how new subjects are then asked about."""

    rows: pd.DataFrame
    new_offset: float | None = None
    new_stratum: str | None = None
    store: object = staticmethod(lambda model: model)

    @property
    def X(self):
        return self.rows[X.columns]

    @property
    def by_row(self):
        return {name: self.rows[name] for name in ("start", "strata", "weight", "subject") if name in self.rows}

    @property
    def outcome(self):
        return tl.Outcome(self.rows.status == 1, self.rows.time, **self.by_row, competing=self.rows.get("competing"))

    @property
    def options(self):
        return EXACT | ({"offset": self.rows.offset} if "offset" in self.rows else {})

    @property
    def asked(self):
        offset = None if self.new_offset is None else np.full(len(NEW), self.new_offset)
        return {"strata": self.new_stratum, "offset": offset}

    def curves(self, model):
        return self.store(model).predict_incidence(NEW, TIMES, **self.asked)

    def model(self, lam=0.05):
        return self.store(tl.fit(self.X, self.outcome, lam, **self.options))


def saved(model):
    if not isinstance(model, tl.CoxModel):
        return pickle.loads(pickle.dumps(model))
    with tempfile.TemporaryDirectory() as folder:
        model.save(f"{folder}/model.pt", exact_intervals=True)
        return tl.load(f"{folder}/model.pt")


def cut_in_two(rows):
    first = rows.assign(start=0.0, time=rows.time / 2, status=0)
    return pd.concat([first, rows.assign(start=rows.time / 2)], ignore_index=True).eval("subject = id")


TWICE = 1 + (ROWS.id % 4 == 0)
SITE = np.where(ROWS.id % 2, "u", "v")
LATER = ROWS.time + 100 * (SITE == "v")
OPTIONS = {  # the option, and the same cohort without it
    "offset": (Case(ROWS.assign(offset=1.5), new_offset=1.5), Case(ROWS)),
    "weights": (Case(ROWS.assign(weight=TWICE * 1.0)), Case(ROWS.loc[ROWS.index.repeat(TWICE)].reset_index(drop=True))),
    "strata": (Case(ROWS.assign(strata=SITE), new_stratum="u"), Case(ROWS.assign(start=LATER - ROWS.time, time=LATER))),
    "late entry": (Case(cut_in_two(ROWS)), Case(ROWS)),
    "competing": (  # nobody is censored before the end, so those who fail of another cause stay at risk until then
        Case(ROWS.assign(competing=ROWS.status != 1)),
        Case(ROWS.assign(time=ROWS.time.where(ROWS.status == 1, 50))),
    ),
    "shuffled": (Case(ROWS.sample(frac=1, random_state=0)), Case(ROWS)),
    "saved": (Case(ROWS, store=saved), Case(ROWS)),
}


def folds(case):
    return case.rows.fold.to_numpy()


def causes(case):
    models = tl.fit_causes(case.X, case.rows.status, case.rows.time, tl.fit, lam=0.03, **case.by_row, **case.options)
    return case.store(models).predict_incidence(NEW, TIMES, 1, **case.asked)


def head(case):
    def batches(rows):
        part = case._replace(rows=rows)
        columns = part.by_row | {"time": rows.time, "event": rows.status == 1}
        columns |= {name: rows[name] for name in ("offset", "competing") if name in rows}
        return [{"x": torch.tensor(part.X.to_numpy())} | {name: each.to_numpy() for name, each in columns.items()}]

    training, validation = (batches(case.rows[(case.rows.fold == 0) == flag]) for flag in (False, True))
    model = case.store(tl.fit_head(torch.nn.Identity(), training, validation, lam=0.05, **EXACT))
    return model.predict_incidence(NEW.to_numpy(), TIMES, **case.asked)


def recalibrated(case):
    model = tl.fit(X, OPTIONS["saved"][1].outcome, 0.1, **EXACT)
    return case.curves(model.recalibrate(case.X, case.outcome, offset=case.rows.get("offset")))


def evaluated(case):
    found = tl.evaluate(case.X, case.outcome, tl.fit, folds=folds(case), lam=0.05, clinical=["a"], **case.options)
    return [found.concordance, found.clinical.concordance, found.slope]


def residuals(case):
    by_row = diagnostics.residuals(case.model(), case.X, case.outcome, offset=case.rows.get("offset"))
    return (pd.Series(np.asarray(by_row), case.rows.index) * case.rows.get("weight", 1)).groupby(case.rows.id).sum()


CALLS = {
    "fit": lambda case: case.curves(tl.fit(case.X, case.outcome, 0.05, **case.options)),
    "fit_path": lambda case: case.curves(tl.fit_path(case.X, case.outcome, LAMS, **case.options)[-1]),
    "fit_cv": lambda case: tl.fit_cv(case.X, case.outcome, folds(case), lams=LAMS, gamma=3, **case.options).coef,
    "fit_ic": lambda case: case.curves(tl.fit_ic(case.X, case.outcome, **case.options)),
    "fit_auto": lambda case: case.curves(tl.fit_auto(case.X, case.outcome, folds=folds(case), **case.options)),
    "fit_signature": lambda case: tl.fit_signature(case.X, case.outcome, 2, folds=folds(case), **case.options).support,
    "fit_causes": causes,
    "fit_head": head,
    "recalibrate": recalibrated,
    "predict_incidence": lambda case: case.model().predict_incidence(NEW, TIMES, **case.asked),
    "predict_median": lambda case: case.model().predict_median(NEW.clip(0).assign(a=1.0, b=0.0), **case.asked),
    "predict_mean": lambda case: case.model().predict_mean(NEW, 1.0, **case.asked),
    "predict_interval": lambda case: torch.stack(case.model(0).predict_interval(NEW, TIMES, **case.asked)),
    "summary": lambda case: case.model().summary(refit=True).refit_coef.sort_index(),
    "infer": lambda case: tl.infer(case.X, case.outcome, **case.options).coef.sort_index(),
    "evaluate": evaluated,
    "residuals": residuals,
}
# Fine-Gray has no survival and other errors. Weights count as sampling weights where evidence is judged.
UNLIKE = {(call, "competing") for call in ("fit_causes", "predict_interval", "predict_median", "predict_mean")}
UNLIKE |= {("fit_auto", "weights"), ("infer", "weights")}


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(("call", "option"), [(a, b) for a in CALLS for b in OPTIONS if (a, b) not in UNLIKE])
def test_an_option_agrees_with_its_twin(call, option):
    np.testing.assert_allclose(*(np.asarray(CALLS[call](case), float) for case in OPTIONS[option]), atol=1e-5)
