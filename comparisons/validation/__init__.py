"""How far a model's estimates lie from the truth, judged by the survey alone.

entrants   the models, each with its request and the sampling design that all share
yardstick  the direct estimates that they are scored against
folds      which PSUs, and which areas, are left out together
holdout    a model's estimates without each fold
scores     from those to an estimate of each area's squared error, and their average
running    `validate`, which goes down this list
result     `Validation`, with its `findings` and its `plot`
"""
