# A linear head on start-stop rows. In a table, also name the start and subject columns.
seed_everything: 0
model:
  lam: 0.11
  penalty: scad
  history_size: 20
data:
  simulate: {n: 400, p: 100, visits: 4, seed: 0}
  val_fraction: 0.2
trainer:
  max_epochs: 2000
  devices: 1
  log_every_n_steps: 1
  enable_progress_bar: false
  enable_model_summary: false
  logger:
    class_path: pytorch_lightning.loggers.CSVLogger
    init_args: {save_dir: runs, name: time_varying}
  callbacks:
    - class_path: torch_tlamm.lightning.StageSwitch
    - class_path: torch_tlamm.lightning.ConvergenceStop
    - class_path: torch_tlamm.lightning.TLAMMMonitor
    - class_path: pytorch_lightning.callbacks.ModelCheckpoint
      init_args: {save_last: true}
