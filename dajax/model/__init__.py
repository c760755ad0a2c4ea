"""Models, and the data they explain."""

from dajax.model.augment import augment
from dajax.model.measurement import Measurement
from dajax.model.model import Model
from dajax.model.observations import Observations
from dajax.model.sensor import Sensor

__all__ = ["Measurement", "Model", "Observations", "Sensor", "augment"]
