"""What the library asks of the machine: files, processes, threads, time and a line of progress."""
