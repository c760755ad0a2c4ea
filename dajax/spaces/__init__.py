"""States and measurements that are not vectors, and their error coordinates."""

from dajax.spaces.chart import Chart
from dajax.spaces.space import Space

__all__ = ["Chart", "Space"]
