"""Our tables against the published ones: the `rule`, the `agreement` and the `findings`."""
