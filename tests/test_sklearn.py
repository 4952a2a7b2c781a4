import numpy as np
import pytest
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import torch_tlamm as tl
from torch_tlamm import metrics
from torch_tlamm.sklearn import TLAMMCox


def test_the_scikit_learn_estimator():
    X, outcome, _ = tl.data.simulate(150, 20, coef=[1, -1])
    X, y = X.numpy(), np.rec.fromarrays([outcome.event.numpy(), outcome.time.numpy()], names="dead,days")
    search = GridSearchCV(
        make_pipeline(StandardScaler(), TLAMMCox(penalty="scad")), {"tlammcox__lam": [0.15, 5]}, cv=3
    ).fit(X, y)
    assert search.best_params_ == {"tlammcox__lam": 0.15}
    assert search.score(X, y) == metrics.concordance_index(tl.fit(X, outcome, 0.15, penalty="scad").predict(X), outcome)
    assert clone(search).fit(X, outcome).best_score_ == search.best_score_
    np.testing.assert_array_equal(clone(TLAMMCox(folds=3)).fit(X, y).coef_, tl.fit_cv(X, outcome, 3).coef)
    assert TLAMMCox(selection="ic").fit(X, outcome).predict_survival(X, [1, 2]).shape == (150, 2)
    with pytest.raises(ValueError, match="structured array"):
        TLAMMCox().fit(X, y["days"])
