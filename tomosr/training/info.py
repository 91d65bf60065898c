"""What a DataModule tells a model about its data, and which samples the model asks it for."""

from dataclasses import dataclass, field, is_dataclass, replace
from typing import Any, ClassVar, Self, get_type_hints

from tomosr.support.errors import InputError


@dataclass(frozen=True, kw_only=True)
class DataInfo:
    """What a DataModule tells a model about its data. A method subclasses it to add fields.

    It is saved in the checkpoint, so fields are plain values, or dataclasses of plain values.

    Args:
        data_range: The span of the targets' values, in their units.
        recon: The `recon.*` keys that made the training data; `setup` fills them in.

    Attributes:
        must_match: Fields that shape the network, so that other data must agree on them.
        kept: Fields that the weights depend on, so that fine-tuning keeps them.

    Examples:
        >>> from tomosr.data import DataInfo
        >>> DataInfo.from_dict({"data_range": 0.05}).data_range
        0.05
    """

    must_match: ClassVar[tuple[str, ...]] = ()
    kept: ClassVar[tuple[str, ...]] = ()

    data_range: float
    recon: dict[str, Any] = field(default_factory=lambda: {"name": "fdk"})

    @classmethod
    def from_dict(cls, stored: dict[str, Any]) -> Self:
        types = get_type_hints(cls)
        nested = {key: types[key](**stored[key]) for key in stored if is_dataclass(types[key])}
        return cls(**stored | nested)

    def check_suits(self, other: Self) -> None:
        """Refuse data that the network was not built for."""
        for key in self.must_match:
            if (own := getattr(self, key)) != (found := getattr(other, key)):
                raise InputError(
                    f"The model was trained with {key}={own}, but this data has {key}={found}. "
                    "Give data.* keys and scans like those of its run, or train a new model."
                )

    def fine_tuned_on(self, other: Self) -> Self:
        """Return the info of this model once it is fine-tuned on `other` data."""
        return replace(other, **{key: getattr(self, key) for key in self.kept})


@dataclass(frozen=True, kw_only=True)
class SampleSpec:
    """Which samples a model needs, with every `auto` resolved. A method may add fields.

    `trained` is the `info` of a model that has weights already: samples must be scaled and
    shaped as those were that it learned from.
    """

    trained: DataInfo | None = None
