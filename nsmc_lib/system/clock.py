"""The clock by which the cost of a run is measured."""

import sys
import time

# Windows counts a thread's time in ticks of 16 ms, so a short run would cost nothing.
cpu_seconds = time.perf_counter if sys.platform == "win32" else time.thread_time
