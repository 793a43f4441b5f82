"""The maximiser's state as named arrays, for a checkpoint. The names are a stored format."""

from collections.abc import Mapping

import numpy as np

from dask_anorm._inference.mle.lbfgs import Pair, Point, State
from dask_anorm._model.model import Covariances, Model

Arrays = Mapping[str, np.ndarray]


def to_arrays(state: State, model: Model) -> dict[str, np.ndarray]:
    """Everything in a state but the known covariances."""
    arrays = {"trace": np.array(state.trace), "length": np.array(state.length)}
    arrays |= pack("trial", state.trial, model)
    if (best := state.best) is not None:
        arrays |= pack("best", best.covariances, model)
        arrays |= {name: np.asarray(getattr(best, name)) for name in Point._fields[1:-1]}
        arrays["rough"] = np.asarray(best.in_float32)
        arrays |= {"direction": np.asarray(state.direction), "pairs": np.array(state.pairs)}
    return arrays


def from_arrays(arrays: Arrays, model: Model) -> State:
    """The inverse of `to_arrays`."""
    trial = unpack("trial", arrays, model)
    trace = tuple(map(tuple, arrays["trace"].tolist()))
    if "direction" not in arrays:
        return State(trial, trace=trace)
    best = Point(
        unpack("best", arrays, model),
        float(arrays["objective"]),
        float(arrays["loglik"]),
        float(arrays["scale"]),
        float(arrays["score"]),
        arrays["gradient"],
        arrays["step"],
        tuple(arrays["lengths"].tolist()),
        bool(arrays["rough"]),
    )
    pairs = tuple(Pair(*each) for each in arrays["pairs"])
    return State(trial, best, arrays["direction"], float(arrays["length"]), pairs, trace)


def pack(prefix: str, covariances: Covariances, model: Model) -> dict[str, np.ndarray]:
    """The arrays of the estimated covariances, named prefix/axis/name."""
    return {
        f"{prefix}/{axis}/{name}": array
        for axis in model.estimated
        for name, array in covariances[axis].to_arrays().items()
    }


def unpack(prefix: str, arrays: Arrays, model: Model) -> Covariances:
    """The inverse of `pack`."""
    covariances = list(model.covariances)
    for axis in model.estimated:
        start = f"{prefix}/{axis}/"
        own = {key.removeprefix(start): arrays[key] for key in arrays if key.startswith(start)}
        covariances[axis] = type(covariances[axis]).from_arrays(model.shape[axis], own)
    return tuple(covariances)
