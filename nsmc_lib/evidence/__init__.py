"""`estimate_evidence`: a tuned pilot, then independent runs of NS-SMC on its frozen schedule."""
