"""How the likelihood is called: counted, shown, shared among workers, and recorded.

The samplers and `estimate_evidence` both enter through `counter.Calls.opened`.
"""
