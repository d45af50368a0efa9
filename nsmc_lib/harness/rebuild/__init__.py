"""The `nsmc` command: running whole notebooks, with a record, and copying them out."""
