"""Phantoms, the scanner model and noise."""

from tomosr.support.names import lazy_exports

_MOVED = ("defrise", "foam", "fourshape", "head", "noisy_foam", "pin", "rings", "thin_foam")
__getattr__ = lazy_exports({name: f"{__name__}.phantoms.{name}" for name in _MOVED})[1]
