"""Fitting a sampler to a model.

`tune` optimises a sampler's parameters with optax, by the loop in `train`. `bellman` is its loss for
a sampler that guesses the chance of a hit, and `ramps` gives such a sampler a first guess. `search`
finds a general model's twist without gradients. `trial` judges any sampler by a short run.
`splitting_score` fits the score of splitting, and `splitting_race` chooses among scores.
"""
