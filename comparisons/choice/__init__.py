"""From a survey and a census to a model.

census      what one pass shows of each column of the census
columns     which columns may be covariates
forms       the terms that a column may become
terms       which of those earn their place
disclosure  what the user must be told of columns that were left out, held in range or recoded
psus        whether the survey's PSUs become the model's clusters
default     the model that those make, on the scale that suits it
rivals      context, and the other scales that validation may prefer
choosing    `choose`, which goes down this list
"""
