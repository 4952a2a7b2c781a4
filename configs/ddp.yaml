# The linear head, with the subjects shared between two processes.
seed_everything: 0
model:
  lam: 0.13
  penalty: mcp
  history_size: 20
data:
  simulate: {n: 400, p: 200, seed: 0}
  val_fraction: 0.2
trainer:
  max_epochs: 2000
  accelerator: cpu
  strategy: ddp
  devices: 2
  log_every_n_steps: 1
  enable_progress_bar: false
  enable_model_summary: false
  logger:
    class_path: pytorch_lightning.loggers.CSVLogger
    init_args: {save_dir: runs, name: ddp}
  callbacks:
    - class_path: torch_tlamm.lightning.StageSwitch
    - class_path: torch_tlamm.lightning.ConvergenceStop
    - class_path: torch_tlamm.lightning.TLAMMMonitor
    - class_path: pytorch_lightning.callbacks.ModelCheckpoint
      init_args: {save_last: true}
