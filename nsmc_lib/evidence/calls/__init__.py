"""The likelihood calls of an estimate: counted, shared among workers and checkpointed."""
