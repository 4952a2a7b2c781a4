"""Real gene expression from loading to held-out scores and plots. Needs `pip install SurvSet` (GPL) for the data.

DBCD is the Dutch breast cancer cohort (van de Vijver et al., 2002): 295 tumours and 4,919 genes.
"""

import numpy as np
from matplotlib import pyplot
from SurvSet.data import SurvLoader

import torch_tlamm as tl
from torch_tlamm import metrics, plots

table = SurvLoader().load_dataset(ds_name="DBCD")["df"]
X, outcome = table.filter(like="num_"), tl.Outcome(table["event"], table["time"])
test, train = np.split(np.random.default_rng(0).permutation(len(X)), [95])

model = tl.fit_cv(X.iloc[train], outcome[train])
print(model, model.summary(), sep="\n")

years, scores = [2, 4, 6, 8, 10], model.predict(X.iloc[test])
survival = model.predict_survival(X.iloc[test], years)
print(f"Harrell's C: {metrics.concordance_index(scores, outcome[test]):.3f}")
print(f"Uno's C to 10 years: {metrics.uno_concordance_index(scores, outcome[test], outcome[train], tau=10):.3f}")
print("AUC by year:", metrics.time_dependent_auc(scores, outcome[test], years, outcome[train]).numpy().round(3))
print(f"Integrated Brier score: {metrics.integrated_brier_score(survival, outcome[test], years, outcome[train]):.3f}")

figure, axes = pyplot.subplots(1, 3, figsize=(13, 4), layout="constrained")
plots.cv_curve(model, axes[0])
plots.hazard_ratios(model, axes[1], top=12)
plots.risk_groups(scores, outcome[test], axes[2]).set(title="Held-out patients", xlabel="years")
figure.savefig("gene_expression.png", dpi=100)
