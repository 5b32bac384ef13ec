"""Monte Carlo error rates and decision times for collective decisions on networks."""

from importlib import metadata

import lazy_loader

# __init__.pyi lists the public names. Each is imported on first use, so that `jaxddm --help` does not wait for JAX.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
__version__ = metadata.version(__name__)
