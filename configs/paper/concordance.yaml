# Held-out concordance on the table given with --table, and on these SurvSet cohorts (pip install SurvSet).
study: concordance
survset: [DBCD, DLBCL, chop]
repetitions: 20
first_seed: 41000
test_share: 0.3
