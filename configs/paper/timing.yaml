# TLAMM against I-LAMM with the plain solver.
study: timing
n: 300
p: 2400
repetitions: 20
first_seed: 50000
c: {mcp: 0.9, scad: 0.7}
