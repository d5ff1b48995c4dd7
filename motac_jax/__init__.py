"""Forecast event counts on a grid with a road-constrained Hawkes model.

The names here are the public interface. Each is imported when it is first used, so importing the
package loads neither JAX nor the geographic and plotting libraries.
"""

import lazy_loader

__version__ = "0.1.0"

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
