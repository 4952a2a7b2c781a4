"""Shared by the tests that run a Trainer."""

from torch_tlamm.lightning import ConvergenceStop, StageSwitch, TLAMMMonitor

QUIET = {
    "max_epochs": 1000,
    "accelerator": "cpu",
    "logger": False,
    "enable_checkpointing": False,
    "enable_progress_bar": False,
    "enable_model_summary": False,
}


def callbacks(**switch):
    return [StageSwitch(**switch), ConvergenceStop(), TLAMMMonitor()]
