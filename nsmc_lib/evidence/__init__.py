"""`estimate_evidence`: explore, fit a proposal, then pair importance sampling with NS-SMC."""
