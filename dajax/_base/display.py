"""Arrays in the one-line summaries that results show."""

import numpy as np
from jaxtyping import ArrayLike


def brief(x: ArrayLike, digits: int = 7) -> str:
    """Each entry to so many significant digits, since states mix units. Long arrays are cut."""
    number = f"{{:.{digits}g}}".format
    return np.array2string(
        np.asarray(x), 200, threshold=8, separator=", ", formatter={"all": number}
    )
