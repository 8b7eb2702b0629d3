"""Splitting, by weighted ensembles (Huber and Kim, 1996).

An ensemble is a few hundred weighted copies of the process, each with its own clock. After every
few steps the copies that have come nearer to the target are split, and those that have not are
merged. Each copy keeps its weight in expectation, so no choice of what counts as near can bias a
result. A poor one only widens its interval. Ensembles are independent of each other, so their
spread gives the standard error.

A *lane* holds one copy. A *round* resamples the copies, and then takes a *burst* of steps.

`margin` reads from a model's code how near the target is, and `score` corrects that for the rest of
the state. `walkers` take a model's step, `tails` cover what a step does rarely, and `copies` keep their
clocks and fates. `resampling` splits and merges, and `kernel` is the loop. `as_cycles` presents
the ensembles to the estimators as weighted cycles.
"""
