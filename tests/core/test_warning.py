import threading
import warnings

import pytest
from sklearn.exceptions import ConvergenceWarning

from skrel._core.parallel import threads
from skrel._core.warning import silenced, warn


def test_a_warning_points_at_the_first_line_outside_the_library():
    with pytest.warns(ConvergenceWarning, match="slow") as caught, threads(1) as run:
        run(warn, [ConvergenceWarning("slow")])
    assert caught[0].filename == __file__


def test_only_the_named_warnings_are_silenced_and_only_inside():
    filters = list(warnings.filters)
    with silenced(ConvergenceWarning), silenced(UserWarning, "max_duration"):
        assert warnings.filters == filters
        warn("slow", ConvergenceWarning)
        warn("max_duration is short")
        with pytest.warns(UserWarning, match="other"):
            warn("other")
    with pytest.warns(ConvergenceWarning):
        warn("slow", ConvergenceWarning)


def test_workers_inherit_silence_and_other_threads_do_not():
    entered, leave = threading.Event(), threading.Event()

    def stay_silent():
        with silenced():
            entered.set()
            leave.wait(60)

    with silenced(), threads(2) as run:
        run(warn, ["first", "second"])
    other = threading.Thread(target=stay_silent)
    other.start()
    entered.wait(60)
    try:
        with pytest.warns(UserWarning, match="heard"):
            warn("heard")
    finally:
        leave.set()
        other.join()
