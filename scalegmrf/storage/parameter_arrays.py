"""A mixture's parameters as the flat arrays that model and checkpoint files hold."""

from collections.abc import Mapping

import numpy as np

from scalegmrf.em.parameters import Component, Parameters
from scalegmrf.limits import check_size
from scalegmrf.symmetric import check_entries


def to_arrays(parameters: Parameters, *, with_states: bool = False) -> dict[str, np.ndarray]:
    """docs/file-formats.md describes each array."""
    components = parameters.components
    graphs = {id(component.entries): component.entries for component in components}
    numbers = {key: number for number, key in enumerate(graphs)}
    arrays = {
        "weights": parameters.weights,
        "means": parameters.means,
        "log_dets": np.array([component.log_det for component in components]),
        "n_parameters": np.array([component.n_parameters for component in components]),
        "graphs": np.array([numbers[id(component.entries)] for component in components]),
        "graph_sizes": np.array([len(entries) for entries in graphs.values()]),
        "graph_entries": np.concatenate(list(graphs.values())),
        "values": np.concatenate([component.values for component in components]),
    }
    if (degrees := parameters.degrees_of_freedom) is not None:
        arrays["degrees_of_freedom"] = degrees
    if with_states:
        for k, component in enumerate(components):
            arrays |= prefixed(f"state/{k}", component.state)
    return arrays


def from_arrays(arrays: Mapping[str, np.ndarray]) -> Parameters:
    """Raises ValueError or LookupError unless the arrays are safe to hand to the kernels."""
    weights, means, log_dets, values = (
        np.array(arrays[key], np.float64, order="C")
        for key in ("weights", "means", "log_dets", "values")
    )
    n_components, n = means.shape
    check_size(n, n_components)
    if not all(np.isfinite(array).all() for array in (weights, means, log_dets, values)):
        raise ValueError("it holds values that are not finite")
    if weights.shape != (n_components,) or weights.min() < 0 or abs(weights.sum() - 1) > 1e-5:
        raise ValueError("its weights are not one probability per component")
    graphs = _split(arrays["graph_entries"].astype(np.int64), arrays["graph_sizes"])
    for entries in graphs:
        check_entries(entries, n)
    own = [graphs[number] for number in arrays["graphs"]]
    states: list[dict[str, np.ndarray]] = [{} for _ in own]
    for key, array in unprefixed("state", arrays).items():
        k, name = key.split("/", 1)
        states[int(k)][name] = array
    fields = zip(
        means,
        own,
        _split(values, np.array([len(entries) for entries in own])),
        map(float, log_dets),
        map(int, arrays["n_parameters"]),
        states,
        map(float, _degrees_of_freedom(arrays, n_components)),
        strict=True,
    )
    components = tuple(Component(*component) for component in fields)
    if any((each.diagonal() <= 0).any() for each in components):
        raise ValueError("a precision matrix is not positive definite")
    return Parameters(weights, components)


def prefixed(prefix: str, arrays: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    """The arrays, named as if in a folder."""
    return {f"{prefix}/{key}": array for key, array in arrays.items()}


def unprefixed(prefix: str, arrays: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    """The arrays of one folder."""
    start = f"{prefix}/"
    return {key[len(start) :]: array for key, array in arrays.items() if key.startswith(start)}


def _degrees_of_freedom(arrays: Mapping[str, np.ndarray], n_components: int) -> np.ndarray:
    if (degrees := arrays.get("degrees_of_freedom")) is None:
        return np.full(n_components, np.inf)
    if not (np.isfinite(degrees) & (degrees > 0)).all():
        raise ValueError("its degrees of freedom are not positive numbers")
    return degrees


def _split(array: np.ndarray, sizes: np.ndarray) -> list[np.ndarray]:
    if array.shape != (sizes.sum(),) or sizes.min() < 1:
        raise ValueError("its arrays disagree in length")
    return np.split(array, np.cumsum(sizes)[:-1])
