"""Time-varying covariates: does a heart transplant change survival? Needs `pip install lifelines` for the data.

The Stanford heart data (Crowley and Hu, 1977) has a row for each patient's time before a transplant, and one for after.
"""

from lifelines.datasets import load_stanford_heart_transplants

import torch_tlamm as tl

table = load_stanford_heart_transplants()
X = table[["transplant", "age", "year", "surgery"]]
outcome = tl.Outcome(table["event"], table["stop"], start=table["start"], subject=table["id"])

print("The ordinary Cox fit:")
print(tl.fit(X, outcome, lam=0).summary(refit=True)[["coef", "hazard_ratio", "refit_se"]])

print("\nSCAD, with the transplant left unpenalised:")
model = tl.fit(X, outcome, lam=0.15, penalty="scad", penalty_factor=[0, 1, 1, 1])
print(model.summary())

rows = (table["id"] == 4).to_numpy()
curve = model.predict_survival_along(X[rows], outcome[rows], times=[10, 36, 100, 365])
print("\nSurvival at days 10, 36, 100 and 365 along patient 4's history:", curve[0].numpy().round(3))
