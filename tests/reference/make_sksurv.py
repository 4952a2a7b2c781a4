"""Writes sksurv.json: scikit-survival's metrics for the data in r.json. Run in this folder."""

import json
from pathlib import Path

import numpy as np
import sksurv
from sksurv import metrics
from sksurv.util import Surv

data = json.loads(Path("r.json").read_text())["data"]
y, score = Surv.from_arrays(np.array(data["event"]) > 0, data["time"]), np.array(data["score"])
test = np.flatnonzero((np.arange(len(y)) % 2 == 0) & (y["time"] < 20))
times = np.array([2, 3.5, 6, 9])
survival = np.exp(-np.exp(score[test, None]) * times / 5)
values = {
    "version": sksurv.__version__,
    "test": test.tolist(),
    "times": times.tolist(),
    "uno": metrics.concordance_index_ipcw(y, y[test], score[test])[0],
    "uno_before_6": metrics.concordance_index_ipcw(y, y[test], score[test], tau=6)[0],
    "auc": metrics.cumulative_dynamic_auc(y, y[test], score[test], times)[0].tolist(),
    "brier": metrics.brier_score(y, y[test], survival, times)[1].tolist(),
    "integrated_brier": metrics.integrated_brier_score(y, y[test], survival, times),
}
Path("sksurv.json").write_text(json.dumps(values))
