"""Data frames, labelled inputs, and times and weights as people have them."""

import json

import naive
import numpy as np
import pandas as pd
import polars
import pytest
import torch
from sklearn.model_selection import GroupKFold, StratifiedKFold
from torchmetrics.wrappers import BootStrapper

import torch_tlamm as tl
from torch_tlamm import metrics

X, OUTCOME, _ = tl.data.simulate(300, 8, coef=[1, -1, 0.7])
X = X.numpy()
EVENT, TIME = OUTCOME.event.numpy(), OUTCOME.time.numpy()
STAGE = np.array(["I", "II", "III", "IV"])[np.digitize(X[:, 0], [-1, 0, 1.5])]
GENES = pd.DataFrame(X[:, 1:], columns=list("bcdefgh"), index=[f"P{i}" for i in range(300)])
FRAME = GENES.assign(stage=STAGE)


def close(first, second, tol=1e-6):
    np.testing.assert_allclose(first, second, atol=tol, rtol=0)


@pytest.mark.parametrize("form", [lambda frame: frame, polars.from_pandas, lambda frame: frame.convert_dtypes()])
def test_an_unpenalised_factor_is_its_dummies(form, engine, tmp_path):
    coded = pd.get_dummies(FRAME, prefix_sep="=", drop_first=True, dtype=float)
    tl.fit(form(FRAME), OUTCOME, 0).save(tmp_path / "model.pt")
    model, expected = tl.load(tmp_path / "model.pt"), tl.fit(coded, OUTCOME, 0)
    assert model.feature_names == list(coded)
    close(
        model.summary(robust=True).drop(columns="group").sort_index(), expected.summary(robust=True).sort_index(), 1e-5
    )
    last = STAGE == "IV"
    close(model.predict_survival(form(FRAME[last].iloc[:, ::-1]), [1]), expected.predict_survival(coded[last], [1]))
    with pytest.raises(ValueError, match=r"'stage' of X holds V, which the model never saw"):
        model.predict(form(FRAME.assign(stage="V")))


@pytest.mark.parametrize("fit", [lambda *data: tl.fit(*data, 0.1), tl.fit_cv, tl.fit_ic, tl.fit_signature])
def test_predictions_do_not_depend_on_the_first_level(fit):
    frames = [
        FRAME.assign(stage=pd.Categorical(STAGE, order))
        for order in (["I", "II", "III", "IV"], ["IV", "II", "I", "III"])
    ]
    models = [fit(frame, OUTCOME) for frame in frames]
    assert [{"stage=II", "stage=III"} <= set(model.summary().index) for model in models] == [True, True]
    close(*(model.predict_survival(FRAME, [0.5]) for model in models), 1e-4)


@pytest.mark.parametrize(
    ("column", "message"),
    [
        (GENES.index, "looks like an id"),
        (np.where(X[:, 0] > 2, "n.d.", X[:, 0].astype(str)), "numbers as text, beside n.d."),
        (pd.date_range("2020", periods=300), "dates to days"),
        (np.where(X[:, 0] > 2, None, STAGE), "'odd' is missing"),
    ],
)
def test_columns_that_are_no_factor_are_named(column, message):
    with pytest.raises((TypeError, ValueError), match=message):
        tl.fit(GENES.assign(odd=column), OUTCOME, 0.1)


@pytest.mark.filterwarnings("error::UserWarning")
def test_labelled_rows_are_matched_by_label():
    plain = {"event": EVENT, "time": TIME, "strata": STAGE, "weight": 1 + X[:, 7] ** 2}
    extras = {"offset": X[:, 0] / 3, "folds": np.arange(300) % 3}
    seeds = iter(range(99))

    def shuffled(columns):
        return {
            name: pd.Series(values, GENES.index).sample(frac=1, random_state=next(seeds))
            for name, values in columns.items()
        }

    factors = pd.Series([0, 1, 2, 1, 1, 1, np.inf], GENES.columns)
    expected = tl.fit_cv(X[:, 1:], tl.Outcome(**plain), penalty_factor=factors.to_numpy(), **extras)
    model = tl.fit_cv(GENES, tl.Outcome(**shuffled(plain)), penalty_factor=factors[::-1], **shuffled(extras))
    close(model.coef, expected.coef)
    new = {"strata": STAGE, "offset": extras["offset"]}
    close(model.predict_survival(GENES, [0.5], **shuffled(new)), expected.predict_survival(X[:, 1:], [0.5], **new))
    scores = shuffled({"scores": X[:, 0]})["scores"]
    close(
        metrics.concordance_index(scores, tl.Outcome(**shuffled(plain))),
        metrics.concordance_index(X[:, 0], tl.Outcome(**plain)),
    )


def test_labels_that_disagree_are_never_passed_over():
    with pytest.raises(ValueError, match="index of the outcome differs"):
        tl.fit(GENES, tl.Outcome(pd.Series(EVENT, GENES.index + "x"), TIME), 0.1)
    with pytest.warns(UserWarning, match="matched by position"):
        tl.fit(GENES, tl.Outcome(pd.Series(EVENT), TIME), 0.1)
    with pytest.raises(ValueError, match="names z, which X lacks"):
        tl.fit(GENES, OUTCOME, 0.1, penalty_factor={"z": 0})
    for name in ("event", "time", "strata"):
        with pytest.raises(ValueError, match=f"{name} is missing"):
            given = {"event": EVENT, "time": TIME, "strata": STAGE}
            tl.Outcome(**given | {name: np.ma.masked_where(TIME > 3, given[name])})


@pytest.mark.parametrize("types", [(np.float32, np.float64), (np.float64, np.float32)])
def test_times_of_two_widths_agree(types):
    tenths, asked = np.ceil(TIME * 10) / 10, np.array([0.1, 0.3, 0.7])

    def results(stored, queried):
        outcome, times = tl.Outcome(EVENT, tenths.astype(stored)), asked.astype(queried)
        curves = tl.fit(X, outcome, 0.1).predict_survival(X, times)
        return torch.cat([curves[0], metrics.brier_score(curves, outcome, times)])

    close(results(*types), results(np.float64, np.float64))


def test_round_off_is_named_and_merged_as_r_does():
    blurred = [0.1 + 0.2, 0.3, 1, 1 + 1e-9, 1 + 1e-6, 7.3 - 7]
    with pytest.warns(UserWarning, match="timefix"):
        assert len(tl.Outcome([1] * 6, blurred).time.unique()) == 6
    merged = tl.Outcome([1] * 6, blurred, timefix=True).time.tolist()
    in_r = json.loads((naive.ROOT / "tests/reference/diagnostics.json").read_text())["timefix"]
    assert [merged.index(time) + 1 for time in merged] == in_r


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("rows", [30, 3000, 30_000, 100_000, 300_000])
def test_times_that_are_close_by_chance_are_not_named(dtype, rows):
    assert len(tl.Outcome(np.ones(rows), np.random.default_rng(0).exponential(size=rows).astype(dtype))) == rows


@pytest.mark.parametrize(
    "factors", [[1] * 7 + [1e-8], [1, 1, 1e3, 1e6, 1e6, 1e6, 1e6, 1e6], [1e4] * 3 + [1, 1e2, 1e4, 1e4, 1e4]]
)
def test_factors_that_span_decades_hide_no_feature(factors):
    assert {0, 1, 2} <= set(tl.fit_cv(X, OUTCOME, penalty_factor=factors).support.tolist())


@pytest.mark.parametrize("solver", ["auto", "lamm"])
def test_an_infinite_factor_excludes_a_column(solver):
    model = tl.fit(X, OUTCOME, 0.1, solver, penalty_factor=[np.inf] + [1] * 7)
    close(model.coef, [0, *tl.fit(X[:, 1:], OUTCOME, 0.1).coef], 1e-4)


def test_a_fold_goes_on_without_a_column_that_separates_it():
    rare = np.isin(range(300), [*np.flatnonzero(~EVENT & (TIME > 1))[:3], np.flatnonzero(EVENT & (TIME > 0.5))[0]])
    with pytest.warns(UserWarning, match="column rare separates"):
        model = tl.fit_cv(FRAME.assign(rare=rare), OUTCOME, penalty_factor={"rare": 0})
    assert {"b", "c", "rare"} <= set(model.summary().index)


@pytest.mark.filterwarnings("ignore::torch_tlamm.ConvergenceWarning")
def test_aliased_columns_are_named():
    with pytest.warns(UserWarning, match="columns both are aliased"):
        tl.fit(GENES.assign(both=X[:, 1] - X[:, 2]), OUTCOME, 0)
    with pytest.warns(UserWarning, match="columns stage are aliased.*strata"):
        tl.fit_path(FRAME, tl.Outcome(EVENT, TIME, strata=STAGE), [0.1], penalty_factor={"stage": 0})


def test_weights_in_the_information_criterion():
    wide = np.column_stack([X, np.random.default_rng(0).standard_normal((300, 50))])
    with pytest.warns(UserWarning, match="as 'sampling'"):
        assert tl.fit_ic(wide, tl.Outcome(EVENT, TIME, weight=500 + 200 * np.abs(X[:, 7]))).support.tolist() == [
            0,
            1,
            2,
        ]
    counts = 1 + np.arange(300) % 2
    rows = np.arange(300).repeat(counts)
    counted = tl.fit_ic(wide, tl.Outcome(EVENT, TIME, weight=counts), weights="counts", ties="breslow")
    close(counted.ic.criterion.min(), tl.fit_ic(wide[rows], OUTCOME[rows], ties="breslow").ic.criterion.min())


def test_strata_as_tuples_columns_or_mixed_labels():
    first, second = X[:, 6] > 0, np.where(X[:, 7] > 0, "x", "y")
    codes = 2 * first + (second == "x")
    expected = tl.fit(X, tl.Outcome(EVENT, TIME, strata=codes), 0.1).predict_survival(X, [1], 3)
    for strata, one in [
        (list(zip(first, second, strict=True)), (True, "x")),
        (pd.DataFrame({"a": first * 1.0, "b": second}), (1, "x")),
        (polars.DataFrame({"a": first, "b": second}), (True, "x")),
        ([["a", 1.5, "b", 7][code] for code in codes], 7),
    ]:
        close(tl.fit(X, tl.Outcome(EVENT, TIME, strata=strata), 0.1).predict_survival(X, [1], one), expected)


def test_splitters_as_folds():
    assert np.ptp(np.bincount(tl.fit_cv(X, OUTCOME, StratifiedKFold(4)).cv.folds, EVENT)) <= 1
    folds = tl.fit_cv(X, OUTCOME, GroupKFold(3), groups=np.arange(300) // 10).cv.folds
    assert not np.ptp(folds.reshape(30, 10), axis=1).any()


@pytest.mark.parametrize("strategy", ["poisson", "multinomial"])
def test_bootstrapping_is_right_or_refused(strategy):
    torch.manual_seed(0)
    metric, scores = BootStrapper(metrics.ConcordanceIndex(), 20, sampling_strategy=strategy), torch.tensor(X[:, 0])
    for columns in ([OUTCOME], [EVENT, TIME]):
        with pytest.raises(TypeError, match="resamples only tensors"):
            metric.update(scores, *columns)
    metric.update(scores, OUTCOME.event, OUTCOME.time)
    close(metric.compute()["mean"], metrics.concordance_index(scores, OUTCOME), 0.02)
