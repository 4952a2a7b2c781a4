# A study of one's own module and data module, in five folds. Their file, in examples, must be on PYTHONPATH.
seed_everything: 0
folds: 5
out: runs/slides_and_omics
model:
  class_path: slides_and_omics.Network
data:
  class_path: slides_and_omics.Patients
  init_args: {n: 400}
trainer:
  max_epochs: 15
  enable_model_summary: false
  callbacks:
    - class_path: torch_tlamm.lightning.SparseHead
      init_args: {size: auto}
