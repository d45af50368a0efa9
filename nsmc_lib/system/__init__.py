"""What the library asks of the machine: files, worker processes and a line of progress."""
