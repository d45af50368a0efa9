"""Running whole notebooks: for `nsmc rebuild`, with a record, or in place for a commit."""
