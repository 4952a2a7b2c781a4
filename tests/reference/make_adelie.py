"""Writes adelie.json: adelie's group Lasso on the data of r.json. Run it in this folder, where adelie is installed."""

import json
from pathlib import Path

import adelie as ad
import numpy as np

R = json.loads(Path("r.json").read_text())
X, time, event = np.asfortranarray(R["X"]), *(np.array(R["data"][name], float) for name in ("time", "event"))
starts, lams = np.array([0, 2, 3, 6, 10]), [0.15, 0.08, 0.03, 0.01]
glm = ad.glm.cox(np.full(len(time), -1.0), time, event)
options = {"intercept": False, "early_exit": False, "progress_bar": False, "tol": 1e-18, "irls_tol": 1e-18}
state = ad.grpnet(X, glm, groups=starts, lmda_path=np.array(lams), **options)
labels = starts.searchsorted(np.arange(12), "right").tolist()
stored = {"version": ad.__version__, "labels": labels, "lams": lams, "coefs": state.betas.toarray().tolist()}
Path("adelie.json").write_text(json.dumps(stored))
