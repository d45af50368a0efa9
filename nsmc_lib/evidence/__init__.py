"""`estimate_evidence`: the unbiased estimator, its error and its result.

Unbiasedness rests on `runs`, `proposal`, `constant` and `coordinates`, and on the means taken in
`combination` and `extension`. Whatever is in `explore/` may change the cost and the error, but
never the mean.
"""
