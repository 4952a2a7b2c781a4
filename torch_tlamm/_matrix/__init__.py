"""Back ends that read X for the solver, behind the one interface in `base.py`."""
