"""The one import of matplotlib's `Figure`, which is slow. Load this module only to draw."""

import io

from matplotlib.figure import Figure


class Canvas(Figure):
    """A figure that a notebook shows even if pyplot has not been used."""

    def _repr_png_(self) -> bytes:
        picture = io.BytesIO()
        self.savefig(picture, format="png", dpi=110, pil_kwargs={"compress_level": 3})
        return picture.getvalue()
