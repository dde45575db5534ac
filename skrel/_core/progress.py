"""The progress bar of long fits."""

from tqdm.auto import tqdm
from tqdm.std import TqdmDefaultWriteLock


class ProgressBar(tqdm):
    """tqdm, less what even a disabled bar does to the process.

    Its own lock would fix multiprocessing's start method, so that the user's later
    ``set_start_method`` fails, and its monitor thread would never end.
    """

    monitor_interval = 0


# The half of tqdm's lock that is for threads, which the user's own bars take too.
ProgressBar.set_lock(TqdmDefaultWriteLock.th_lock)
