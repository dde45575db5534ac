"""Upgrades for the input layer."""

from skrel._format1.migration import State, upgrades
from skrel._panel import Clock, Schema


@upgrades(Clock)
def _clock(state: State) -> None:
    state.setdefault("given", False)
    state.setdefault("follows_plant", False)


@upgrades(Schema)
def _schema(state: State) -> None:
    state.setdefault("labels", None)
    state.setdefault("training_end", None)
    state.setdefault("date_ids_as_timestamps", True)
