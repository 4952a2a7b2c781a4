# Error, sensitivity and specificity against p and n.
study: curves
sizes: {n: [100, 200, 300, 400], p: [20, 50, 100, 200, 400, 800]}
at: {n: 300, p: 200}
designs: [independent, constant, autoregressive]
repetitions: 100
first_seed: 20000
methods: [oracle, lasso, mcp, scad]
