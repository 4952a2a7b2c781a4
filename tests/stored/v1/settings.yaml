# torch-tlamm 0.1.0; repeat with: torch-tlamm fit --config settings.yaml --out DIR
time: time
event: event
strata: site
table: table.csv
transpose: false
penalty: mcp
selection: cv
l1_ratio: 1.0
ties: efron
folds: 5
scoring: likelihood
rule: steady
seed: 0
device: cpu
quiet: false
