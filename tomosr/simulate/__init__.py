"""Phantoms, the scanner model and noise."""

from tomosr.compat import MOVED_PHANTOM_MODULES
from tomosr.support.names import lazy_exports

__getattr__ = lazy_exports(MOVED_PHANTOM_MODULES)[1]
