"""What the library asks of the machine: files, processes, threads, time and a line of progress."""

from nsmc_lib.system.clock import cpu_seconds
from nsmc_lib.system.files import write_atomically
from nsmc_lib.system.interrupts import brief_interrupts, interruptible
from nsmc_lib.system.pool import WORKER_ENVIRONMENT, possible_width, process_pool
from nsmc_lib.system.progress import Progress, duration, text_line
from nsmc_lib.system.threads import one_thread
