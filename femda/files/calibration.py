"""A table of true and measured values, from which a noise model is calibrated. Collective."""

import numpy as np

from ..algebra import spaces
from ..estimators.model import Model, units_of
from ..inference.noise.bias import Calibrated
from ..runtime.errors import FemdaError, listing
from ..runtime.parallel import on_root
from ..sensors import Sensors
from .tables import Source, TableOptions, name_of, read_table


def read_calibration(source: Source, model: Model, sensors: Sensors, options: TableOptions) -> Calibrated:
    """From the columns `true` and `measured`, and `sensor` with each pair's name if the sensors differ."""
    units, names, path = set(units_of(model, sensors)), sensors.names, name_of(source)

    def pairs() -> np.ndarray:
        table = read_table(source, options.of_others())
        columns = [table.find(word) for word in ("true", "measured")]
        if not all(columns):
            raise FemdaError(f"{path} needs the columns 'true' and 'measured'; it has {listing(table.names)}.")
        both = np.array([table.numbers(str(name), min(units) if len(units) == 1 else "") for name in columns])
        if (label := table.find("sensor", "name")) is None:
            return both
        owners = np.array(table.text(label))
        if absent := [name for name in names if name not in owners]:
            raise FemdaError(f"{path} has no pairs for the sensors {listing(absent)}.")
        grid = np.full((2, np.unique(owners, return_counts=True)[1].max(), len(names)), np.nan)
        for column, name in enumerate(names):
            grid[:, : np.count_nonzero(owners == name), column] = both[:, owners == name]
        return grid

    return Calibrated(*on_root(spaces.comm_of(model.space), pairs))
