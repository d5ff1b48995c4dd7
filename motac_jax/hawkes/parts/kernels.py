"""Travel-time kernels W(d). Any callable from travel times to weights is one."""

from collections.abc import Callable
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from motac_jax.hawkes.parts.part import Domain, Part
from motac_jax.hawkes.reach import Reach, reach_of
from motac_jax.substrate.derived import derived
from motac_jax.substrate.substrate import Substrate
from motac_jax.support.arrays import (
    Array,
    as_float,
    compiled,
    in_float64,
    is_traced,
    parameter,
    with_fields,
)
from motac_jax.support.choices import whole_number
from motac_jax.support.errors import InputError
from motac_jax.support.padding import bucket, padded

Kernel = Callable[[Array], Array]

TABLE_SIZE = 4096
"""The evenly spaced travel times that a saved kernel's table holds besides its substrate's."""

_DEFAULT_SCALE_S = 300.0
_STEEPEST = 10.0
_LEAST_ROOM = 2**13


class _Decaying(Part):
    """A kernel with a factor `exp(-β d)`."""

    def domains(self, reach: Reach) -> dict[str, Domain]:
        # At the upper end even the nearest neighbour has a weight of e^-40.
        return {"beta": Domain(0, scale=0.3 / reach.far, search=(0, 40 / reach.shortest))}

    def starts(self, reach: Reach, count: int) -> list[dict[str, float]]:
        fastest = 3 / reach.near if count <= 3 else 10 / reach.shortest
        return [{"beta": beta} for beta in np.geomspace(1.5 / reach.far, fastest, count)]


class ExponentialKernel(_Decaying):
    """`W(d) = exp(-β d)`.

    Args:
        beta: The decay β, per second.
    """

    beta: Array

    def __init__(self, beta: Any = 0.01) -> None:
        self.beta = parameter("beta", beta, sign="non-negative")

    def __call__(self, d: Array) -> jax.Array:
        return jnp.exp(-self.beta * as_float(d))


class SpeedGatedKernel(_Decaying):
    """`W(d) = exp(-β d) · sigmoid((τ - d) / s)`: exponential decay with a soft limit on travel.

    A fit estimates β. It keeps τ and s as given unless they are named in `free`.

    Args:
        beta: The decay β, per second.
        max_travel_time_s: The limit τ, where the gate is half shut.
        speed_gate_smoothness_s: The width s of the gate.
    """

    beta: Array
    max_travel_time_s: Array
    speed_gate_smoothness_s: Array

    def __init__(
        self, beta: Any = 0.01, max_travel_time_s: Any = 200.0, speed_gate_smoothness_s: Any = 20.0
    ) -> None:
        self.beta = parameter("beta", beta, sign="non-negative")
        self.max_travel_time_s = parameter("max_travel_time_s", max_travel_time_s)
        self.speed_gate_smoothness_s = parameter("speed_gate_smoothness_s", speed_gate_smoothness_s)

    def __call__(self, d: Array) -> jax.Array:
        d = as_float(d)
        limit, width = as_float(self.max_travel_time_s), as_float(self.speed_gate_smoothness_s)
        gate = jax.nn.sigmoid((limit - d) / width)
        return jnp.exp(-self.beta * d) * gate

    def domains(self, reach: Reach) -> dict[str, Domain]:
        search = 1e-4 * reach.near, 10 * reach.far
        seconds = Domain(0, scale=0.1 * reach.near, search=search, role="setting")
        gate = dict.fromkeys(("max_travel_time_s", "speed_gate_smoothness_s"), seconds)
        return super().domains(reach) | gate

    def alternatives(self, reach: Reach) -> list[dict[str, float]]:
        # A gate that is sharper than the gaps between travel times has no slope in its limit.
        step = reach.near / 16
        limits = float(self.max_travel_time_s) + step * np.arange(-8, 9)
        return [
            {"max_travel_time_s": limit, "speed_gate_smoothness_s": step / 2}
            for limit in limits[limits > 0]
        ]


class NeuralKernel(Part):
    """`W(d) = exp(f(d) - f(0))`, where `f` is a network with one hidden layer of tanh units.

    W is positive by construction, and `W(0) = 1` fixes its scale, so α keeps its meaning. The
    units' slopes are bounded, which keeps W smooth enough for the fast path.

    Args:
        key: Draws the initial weights, which give roughly an exponential decay.
        width: The number of hidden units.
        monotone: Whether W must never rise with travel time.
        scale_s: The span of travel times that the network resolves. By default a model sets it
            to the longest time in its substrate.
        weight_decay: `fit` adds this times half the sum of squared weights, in nats. Many sets of
            weights give the same W, and this small pull picks one, so that there is an optimum.
    """

    slopes: Array
    centres: Array
    heights: Array
    monotone: bool = eqx.field(static=True)
    scale_s: float | None = eqx.field(static=True)
    weight_decay: float = eqx.field(static=True)

    def __init__(
        self,
        key: jax.Array,
        *,
        width: int = 8,
        monotone: bool = False,
        scale_s: float | None = None,
        weight_decay: float = 0.5,
    ) -> None:
        width = whole_number("width", width)
        noise = parameter(
            "noise", jax.random.normal(key, (3, width), jnp.float32), sign="any", scalar=False
        )
        drop = 2.0 / width
        self.slopes = 0.2 * noise[0]
        self.centres = (np.arange(width) + 0.5 + 0.1 * noise[1]) / width
        self.heights = np.log(np.expm1(drop)) + 0.1 * noise[2] if monotone else drop + noise[2] / 50
        self.monotone = monotone
        self.weight_decay = float(parameter("weight_decay", weight_decay, sign="non-negative"))
        self.scale_s = None if scale_s is None else float(parameter("scale_s", scale_s))

    def __call__(self, d: Array) -> jax.Array:
        u = as_float(d) / (self.scale_s or _DEFAULT_SCALE_S)
        slopes, centres = _STEEPEST * jax.nn.sigmoid(as_float(self.slopes)), as_float(self.centres)
        with jax.numpy_rank_promotion("allow"):
            units = jnp.tanh(slopes * (u[..., None] - centres))
            return jnp.exp(-((units - jnp.tanh(-slopes * centres)) * self._drops).sum(-1))

    @property
    def _drops(self) -> jax.Array:
        heights = as_float(self.heights)
        return jax.nn.softplus(heights) if self.monotone else heights

    def domains(self, reach: Reach) -> dict[str, Domain]:
        return dict.fromkeys(("slopes", "centres", "heights"), Domain(scale=1))

    def on(self, substrate: Substrate) -> Self:
        return self if self.scale_s else with_fields(self, scale_s=reach_of(substrate).far)

    def penalty(self) -> jax.Array:
        squares = self.slopes**2 + (2 * self.centres - 1) ** 2 + self._drops**2
        return self.weight_decay * squares.sum() / 2


class TabulatedKernel(Part):
    """A kernel's values at a table of travel times: how a user's own kernel is saved.

    Beyond the table its weight is NaN.
    """

    seconds: Array
    weights: Array

    def __call__(self, d: Array) -> jax.Array:
        seconds, weights = as_float(self.seconds), as_float(self.weights)
        return jnp.interp(as_float(d), seconds, weights, right=jnp.nan)

    def on(self, substrate: Substrate) -> Self:
        if not is_traced(self):
            _check_covered(substrate, np.asarray(self.seconds).tobytes(), self.seconds.dtype)
        return self

    def domains(self, reach: Reach) -> dict[str, Domain]:
        return dict.fromkeys(("seconds", "weights"), Domain(role="data"))


@derived
def _check_covered(substrate: Substrate, table: bytes, dtype: np.dtype) -> None:
    known, asked = np.frombuffer(table, dtype), substrate.seconds.astype(dtype)
    after = np.minimum(np.searchsorted(known, asked), len(known) - 1)
    is_fine = known[after] - known[after - 1] <= 2 * known[-1] / TABLE_SIZE
    if not (covered := (known[after] == asked) | (is_fine & (asked < known[-1]))).all():
        raise InputError(
            "this kernel was saved as a table of weights, which does not cover a travel time of "
            f"{asked[~covered].max():g} s; to use it on other roads, give its code again with "
            "load_model(path, kernel=...), or for a function, RoadHawkes(..., kernel=function)"
        )


BUILT_IN = (ExponentialKernel, SpeedGatedKernel, NeuralKernel, TabulatedKernel)


def validate_kernel_fn(fn: Kernel, travel_times: Any = None) -> None:
    """Check that `fn` can serve as a kernel, and say what is wrong if it cannot.

    Args:
        fn: A function or Equinox module. Given a vector of travel times, it must return as many
            finite, non-negative weights, each depending on its own time alone, using JAX.
        travel_times: The times to try, in seconds; by default 0 to 600.

    Raises:
        InputError: With the rule that `fn` breaks.
    """
    if isinstance(fn, type) or not callable(fn):
        raise InputError(f"a kernel is a function or a module instance to call, not {fn!r}")
    d = as_float(np.linspace(0, 600, 61) if travel_times is None else np.ravel(travel_times))
    weights = checked_weights(fn, d)
    half = (len(d) + 1) // 2
    if not np.allclose(_call(fn, d[:half]), weights[:half], rtol=1e-3, atol=1e-6 * weights.max()):
        raise InputError(
            "a kernel's weight must depend on its own travel time alone, but it changed with the "
            "other times passed; do not normalise over d, and divide by a constant instead"
        )
    leaves, rest = eqx.partition(fn, eqx.is_inexact_array)
    try:
        slopes = jax.jit(jax.grad(lambda p, d: eqx.combine(p, rest)(d).astype(float).sum()))(
            leaves, d
        )
    except TypeError as error:
        raise InputError(
            "JAX cannot trace the kernel; use jax.numpy in place of numpy or math, and jnp.where "
            f"in place of if ({_first_line(error)})"
        ) from error
    if not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(slopes)):
        raise InputError(
            "the kernel's gradient with respect to its parameters is not finite; "
            "keep sqrt, log and powers away from zero, inside both branches of a jnp.where too"
        )


def checked_weights(fn: Kernel, d: jax.Array) -> np.ndarray:
    """`fn(d)`, if it is finite and not negative."""
    weights = _call(fn, d)
    for bad, rule in (~np.isfinite(weights), "finite"), (weights < 0, "non-negative"):
        if bad.any():
            raise InputError(
                f"kernel weights must be {rule}, but W({d[bad.argmax()]:g}) = {weights[bad][0]:g}; "
                "end with exp or softplus, and mind d = 0, which is a cell's time to itself"
            )
    return weights


def _call(fn: Kernel, d: jax.Array) -> np.ndarray:
    try:
        weights = np.asarray(fn(d))
    except Exception as error:
        raise InputError(
            f"the kernel failed on a vector of {len(d)} travel times ({_first_line(error)}); it "
            "must take one array, so use jax.numpy, and jax.vmap for a function of one number"
        ) from error
    if weights.shape != d.shape:
        raise InputError(
            f"a kernel must return one weight per travel time, but gave shape {weights.shape} "
            f"for shape {d.shape}; reshape the result to d.shape"
        )
    if weights.dtype.kind not in "biuf":
        raise InputError(f"kernel weights must be real numbers, not {weights.dtype}")
    return weights


def _first_line(error: Exception) -> str:
    return f"{type(error).__name__}: {str(error).partition(chr(10))[0]}"


@compiled
def weigh(kernel: Kernel, seconds: Array) -> jax.Array:
    """W at `seconds` of any shape. The kernel itself only ever sees a vector."""
    seconds = as_float(seconds)
    return as_float(kernel(seconds.ravel())).reshape(seconds.shape)


@in_float64
def host_weights(kernel: Kernel, seconds: np.ndarray) -> np.ndarray:
    """W at a vector of travel times, as NumPy float64. Padding spares most compilations."""
    room = bucket(max(len(seconds), _LEAST_ROOM))
    return np.array(weigh(kernel, padded(np.asarray(seconds, float), room, repeat=True)))[
        : len(seconds)
    ]
