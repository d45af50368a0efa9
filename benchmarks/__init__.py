"""Speed and accuracy, each measured beside its yardstick in one run. See docs/performance.md."""
