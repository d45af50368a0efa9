"""From the final runs to an `Estimate`: its `report`, `error`, `extension` and `verdict`."""
