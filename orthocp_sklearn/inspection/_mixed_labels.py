"""A data frame for intervals whose labels are of several kinds. This needs pandas."""

from typing import Any

import pandas


class MixedLabels(pandas.DataFrame):
    """A frame whose "label" column mixes text with numbers or dates.

    A Parquet column has one type, so there the labels are all written as text.
    """

    @property
    def _constructor(self) -> type["MixedLabels"]:
        return MixedLabels

    def to_parquet(self, *arguments: Any, **options: Any) -> Any:
        """Write the frame as `pandas.DataFrame.to_parquet` does."""
        plain = pandas.DataFrame(self)
        if "label" in plain and len(set(map(type, plain["label"]))) > 1:
            plain = plain.assign(label=plain["label"].map(str))
        return plain.to_parquet(*arguments, **options)
