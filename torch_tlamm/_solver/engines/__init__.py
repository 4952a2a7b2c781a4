"""The engines that solve a working set, behind the one interface in `base.py`."""
