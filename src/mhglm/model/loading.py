"""`load`: a saved model, or saved fits."""

import os
from typing import Any

from mhglm.model import batch_storage, storage
from mhglm.model.fits import Fits
from mhglm.model.model import Model


def load(path: str | os.PathLike) -> Any:
    """Reads what `Model.save` or `Fits.save` wrote, in this or any earlier version. No code from the file is run.

    Args:
        path: of the file.

    Returns:
        The `Model` or the `Fits`, without the rows.

    Raises:
        InputError: if the file cannot be read, is damaged, or has a newer format.

    Examples:
        >>> mhglm.fit("Reaction ~ Days + (Days | Subject)", sleepstudy).save("sleep.mhglm")
        >>> mhglm.load("sleep.mhglm").fixef().round(1).tolist()
        [251.4, 10.5]
    """
    with storage.reading(path, (storage.FORMAT, batch_storage.FORMAT)) as (header, arrays):
        if header["format"] == storage.FORMAT:
            return Model(*storage.model_of(header, arrays))
        fits = Fits(*batch_storage.read(header, arrays))
        fits.tidy()  # It reads nearly every part, so that damage shows now.
        return fits
