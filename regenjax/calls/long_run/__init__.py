"""`rj.long_run`: how much of the time a process spends in its target, and how often it enters."""
