# Rows and columns drawn from the table given with --table; coefficients 1, 0.9, ..., 0.1.
study: semi
n: 300
p: 800
repetitions: 100
first_seed: 30000
methods: [oracle, lasso, mcp, scad, fit_cv, fit_ic]
