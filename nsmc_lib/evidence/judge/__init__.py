"""From the final runs to an `Estimate`: its `error`, its `doubts` and the `report` of both."""
