"""The hidden model's view of each row, as the columns of ``explain``."""

import numpy as np

from skrel._core.scaling import has_readings, last_marked
from skrel._core.typing import Array, Floats, Ints


def describe_states(
    proba: Floats, places: dict[str, Ints], health: Floats, offsets: Ints
) -> dict[str, Array]:
    columns = {"state": proba.argmax(axis=1)}
    for name in ("fault_mode", "branch", "stage"):
        by_place = proba @ (places[name][:, None] == np.arange(places[name].max() + 1))
        columns[name] = by_place.argmax(axis=1)
        if name == "fault_mode":
            columns["fault_mode_proba"] = by_place.max(axis=1)
    columns["wear"] = proba @ places["stage"] / places["stage"].max()
    # Rows without readings repeat the unit's last with any; before those, they are 0.
    own = has_readings(health)
    own[offsets[:-1]] = True
    carried = np.nan_to_num(health[last_marked(own, 0)])
    return columns | {f"health_{i}": index for i, index in enumerate(carried.T)}
