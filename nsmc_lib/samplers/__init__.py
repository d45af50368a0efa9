"""The paper's algorithms, a file each, and the steps that they share."""
