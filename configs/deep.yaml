# An MLP that is trained in mini-batches, with a sparse head that imitates its dense one.
seed_everything: 0
model:
  size: auto
  lr: 0.003
  encoder:
    class_path: torch_tlamm.lightning.MLP
    init_args: {sizes: [20, 64, 32], dropout: 0.1}
data:
  simulate: {n: 2000, p: 20, seed: 0}
  val_fraction: 0.2
  batch_size: 200
trainer:
  max_epochs: 10
  devices: 1
  log_every_n_steps: 1
  enable_progress_bar: false
  enable_model_summary: false
  logger:
    class_path: pytorch_lightning.loggers.CSVLogger
    init_args: {save_dir: runs, name: deep}
  callbacks:
    - class_path: torch_tlamm.lightning.TLAMMMonitor
    - class_path: pytorch_lightning.callbacks.ModelCheckpoint
      init_args: {save_last: true}
