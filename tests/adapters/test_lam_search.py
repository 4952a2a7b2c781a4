"""`LamSearch` in a user's own module and in `CoxModule`, held to separate fits at its lams."""

import lightning.pytorch as unified
import numpy as np
import pytest
import pytorch_lightning as standalone
import torch
from torch.utils.data import DataLoader, TensorDataset
from training import QUIET, callbacks

import torch_tlamm as tl
from torch_tlamm.lightning import MLP, CoxModule, LamSearch, SurvivalDataModule

X, OUTCOME, _ = tl.data.simulate(300, 40, coef=[1, -1, 0.8, 0.5])
TRAIN, VAL = slice(200), slice(200, 300)
LOADERS = [DataLoader(TensorDataset(X[part], OUTCOME.event[part], OUTCOME.time[part]), 200) for part in (TRAIN, VAL)]
FACTOR = np.r_[0.0, np.ones(39)]
SETTINGS = QUIET | {"precision": "64-true"}


def own_module(pl):
    class Own(pl.LightningModule):
        def __init__(self, lam=1.0, gamma=None):
            super().__init__()
            self.save_hyperparameters()
            self.head = tl.CoxHead(40)

        def training_step(self, batch):
            return tl.CoxPartialLikelihood()(self.head(batch[0]), *batch[1:])

        def validation_step(self, batch):
            self.log_dict({"val_loss": self.training_step(batch), "val_gain": -self.training_step(batch)})

        def configure_optimizers(self):
            return tl.TLAMMOptimizer(self.parameters(), **self.hparams, penalty_factor=FACTOR, history_size=20)

    return Own


def separate_fit(lam):
    return tl.fit(X[TRAIN], OUTCOME[TRAIN], lam, penalty_factor=FACTOR, standardize=False)


@pytest.mark.parametrize(("pl", "others"), [(standalone, callbacks), (unified, list)], ids=["with the others", "alone"])
def test_it_leaves_the_best_converged_fit_in_the_module_and_the_checkpoint(pl, others, tmp_path):
    search = LamSearch("val_loss")
    module = own_module(pl)()
    options = SETTINGS | {"enable_checkpointing": True, "default_root_dir": tmp_path}
    trainer = pl.Trainer(**options, callbacks=[*others(), search])
    trainer.fit(module, *LOADERS)
    lams = [row["lam"] for row in search.history]
    scores = [tl.CoxPartialLikelihood()(separate_fit(lam).predict(X[VAL]), OUTCOME[VAL]).item() for lam in lams]
    np.testing.assert_allclose([row["score"] for row in search.history], scores, atol=1e-3)
    assert [len(separate_fit(lams[0] * share).support) for share in (1.01, 0.99)] == [1, 2]
    assert scores[lams.index(search.lam)] == pytest.approx(min(scores), abs=1e-3)
    assert (min(scores[-3:]) > min(scores), trainer.current_epoch < 500) == (True, True)
    loaded = type(module).load_from_checkpoint(trainer.checkpoint_callback.best_model_path)
    for each in (module, loaded):
        torch.testing.assert_close(each.head.coef.double(), separate_fit(search.lam).coef, atol=1e-3, rtol=0)
        assert dict(each.hparams) == {"lam": search.lam, "gamma": 3.0}
    assert (trainer.optimizers[0].status, trainer.optimizers[0].param_groups[0]["lam"]) == ("converged", search.lam)


@pytest.mark.parametrize("make", [own_module(standalone), lambda: CoxModule(40, history_size=20)], ids=["own", "ours"])
def test_a_resumed_search_ends_as_the_whole_one(make, tmp_path):
    whole, module = LamSearch(), make()
    standalone.Trainer(**SETTINGS, callbacks=[whole]).fit(module, *LOADERS)
    saver = standalone.callbacks.ModelCheckpoint(tmp_path, "part")
    with pytest.warns(tl.ConvergenceWarning, match="ended before LamSearch"):
        options = SETTINGS | {"max_epochs": 40, "enable_checkpointing": True}
        standalone.Trainer(**options, callbacks=[LamSearch(), saver]).fit(make(), *LOADERS)
    resumed, other = LamSearch(), make().double()  # Lightning loads the weights before it converts them
    standalone.Trainer(**SETTINGS, callbacks=[resumed]).fit(other, *LOADERS, ckpt_path=tmp_path / "part.ckpt")
    assert resumed.history == whole.history
    assert torch.equal(other.head.weight, module.head.weight)


def test_cox_module_takes_the_chosen_lam_and_its_curves(tmp_path):
    search, module = LamSearch("val_concordance", "max"), CoxModule(40, history_size=20)
    trainer = standalone.Trainer(**SETTINGS, callbacks=[search, *callbacks()])
    trainer.fit(module, SurvivalDataModule(X[TRAIN], OUTCOME[TRAIN], val=(X[VAL], OUTCOME[VAL])))
    trainer.save_checkpoint(tmp_path / "end.ckpt")
    expected = tl.fit(X[TRAIN], OUTCOME[TRAIN], search.lam).predict_survival(X, [0.5])
    for each in (module, CoxModule.load_from_checkpoint(tmp_path / "end.ckpt")):
        assert each.chosen_lam == search.lam
        torch.testing.assert_close(each.predict_survival(X, [0.5]).double(), expected, atol=1e-3, rtol=0)


def test_where_nothing_carries_over_it_keeps_the_empty_fit_and_says_so():
    reversed_effects = DataLoader(TensorDataset(-X[VAL], OUTCOME.event[VAL], OUTCOME.time[VAL]), 200)
    module = CoxModule(40, history_size=20)
    with pytest.warns(UserWarning, match="No lam improved"):
        standalone.Trainer(**SETTINGS, callbacks=[LamSearch()]).fit(module, LOADERS[0], reversed_effects)
    assert not module.head.weight.any()


@pytest.mark.filterwarnings("ignore:You defined a `validation_step`")
@pytest.mark.parametrize(
    ("make", "monitor", "loaders", "message"),
    [
        (own_module(standalone), "val_los", LOADERS, "monitor one of.*val_loss"),
        (own_module(standalone), "val_loss", LOADERS[:1], "validation loader"),
        (lambda: CoxModule(4, encoder=MLP([40, 4])), "val_loss", LOADERS, "fixed features"),
        (lambda: CoxModule(40, 0.1, l1_ratio=0), "val_loss", LOADERS, "l1_ratio=0"),
    ],
)
def test_what_cannot_be_searched_is_named(make, monitor, loaders, message):
    with pytest.raises(ValueError, match=message):
        standalone.Trainer(**SETTINGS, callbacks=[LamSearch(monitor)]).fit(make(), *loaders)
