# The paper's table, and our own selectors on the same data. abess is included if it is installed.
study: table
n: 300
p: 2400
designs: [independent, constant, autoregressive]
repetitions: 100
first_seed: 10000
methods: [oracle, lasso, lasso refit, mcp, mcp ilamm, scad, scad ilamm, fit_cv, fit_ic, abess]
# lam = c sqrt(log p / n). `c` fixes it for the independent design; elsewhere it is tuned as the paper does.
c: {independent: {lasso: 0.45, mcp: 0.9, scad: 0.7}}
