"""The warning that readings cannot be trusted."""


class ReadingWarning(UserWarning):
    """Some readings cannot be trusted, so life was predicted from the rest, with wider intervals.

    A call raises it at most once, naming the first units and sensors. The model's ``diagnose``
    gives the status of every row.
    """

    __module__ = "skrel"
