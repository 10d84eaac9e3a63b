"""LighterGlue: LightGlue (Lindenberger et al. 2023) as XFeat's authors trained it for their descriptors.

Six layers of attention, within each image and across the two, give each descriptor its context. So it finds
about three times the true matches of mutual nearest neighbours in snow, at fifty times their cost. Its time
goes into large matrix products, so it runs in NumPy. All layers are run, and no keypoint is pruned.
"""

from functools import cache
from pathlib import Path

import numpy as np
from scipy.special import expit

from slam_core.arrays import Floats, Ints
from slam_core.features.xfeat.weights import LIGHTERGLUE_MODEL, Weights, read_weights

_PREFIX = "matcher."  # The checkpoint holds a copy of the extractor too.
_LAYERS = 6
_NORM_EPSILON = 1e-5


class LighterGlue:
    def __init__(self, weights: Weights) -> None:
        self._weights = {
            name.removeprefix(_PREFIX): value for name, value in weights.items() if name.startswith(_PREFIX)
        }

    def match(
        self, positions: tuple[Floats, Floats], descriptors: tuple[Floats, Floats], min_probability: float
    ) -> Ints:
        """Rows of (feature in the first image, feature in the second).

        Each image's positions run from -1 to 1 along its longer side, and its descriptors are unit vectors.
        """
        phases = [np.exp(1j * each @ self._weights["posenc.Wr.weight"].T) for each in positions]
        phases = [each.astype(np.complex64) for each in phases]
        first, second = (self._linear("input_proj", each) for each in descriptors)
        for layer in range(_LAYERS):
            first = self._self_attention(f"transformers.{layer}.self_attn", first, phases[0])
            second = self._self_attention(f"transformers.{layer}.self_attn", second, phases[1])
            first, second = self._cross_attention(f"transformers.{layer}.cross_attn", first, second)
        probabilities = self._assignment(f"log_assignment.{_LAYERS - 1}", first, second)
        columns = probabilities.argmax(axis=1)
        best = probabilities.max(axis=1)
        rows = np.flatnonzero((best == probabilities.max(axis=0)[columns]) & (best > min_probability))
        return np.column_stack([rows, columns[rows]])

    def _self_attention(self, name: str, states: Floats, phases: Floats) -> Floats:
        """The rotary encoding of positions turns each pair of channels, as one complex number, by a phase."""
        projected = self._linear(f"{name}.Wqkv", states)
        queries, keys, values = (projected[:, part::3].copy() for part in range(3))
        queries, keys = ((each.view(np.complex64) * phases).view(np.float32) for each in (queries, keys))
        messages = self._linear(f"{name}.out_proj", _attended(queries, keys, values))
        return self._updated(name, states, messages)

    def _cross_attention(self, name: str, first: Floats, second: Floats) -> tuple[Floats, Floats]:
        keys = [self._linear(f"{name}.to_qk", states) for states in (first, second)]

        def updated(states: Floats, others: Floats, queries: Floats, their_keys: Floats) -> Floats:
            messages = _attended(queries, their_keys, self._linear(f"{name}.to_v", others))
            return self._updated(name, states, self._linear(f"{name}.to_out", messages))

        return updated(first, second, *keys), updated(second, first, *keys[::-1])

    def _updated(self, name: str, states: Floats, messages: Floats) -> Floats:
        """The states plus a perceptron's output, with layer normalization and a GELU."""
        hidden = self._linear(f"{name}.ffn.0", np.hstack([states, messages]))
        hidden -= hidden.mean(axis=1, keepdims=True)
        hidden /= np.sqrt((hidden * hidden).mean(axis=1, keepdims=True) + _NORM_EPSILON)
        hidden = hidden * self._weights[f"{name}.ffn.1.weight"] + self._weights[f"{name}.ffn.1.bias"]
        hidden *= 0.5 + 0.5 * np.tanh(hidden * (0.797885 + 0.035677 * hidden * hidden))
        return np.asarray(states + self._linear(f"{name}.ffn.3", hidden))

    def _assignment(self, name: str, first: Floats, second: Floats) -> Floats:
        """The probability of each pair: a softmax each way, times that both features can be matched."""
        keys = [self._linear(f"{name}.final_proj", states) for states in (first, second)]
        matchable = [expit(self._linear(f"{name}.matchability", states)) for states in (first, second)]
        forward = _affinities(*keys)
        backward = _affinities(*keys[::-1])
        forward *= matchable[0] / forward.sum(axis=1, keepdims=True)
        backward *= matchable[1] / backward.sum(axis=1, keepdims=True)
        return np.asarray(forward * backward.T)

    def _linear(self, name: str, inputs: Floats) -> Floats:
        return np.asarray(inputs @ self._weights[f"{name}.weight"].T + self._weights[f"{name}.bias"])


def installed_lighterglue() -> LighterGlue | None:
    return _load(path) if (path := LIGHTERGLUE_MODEL.path).is_file() else None


@cache
def _load(path: Path) -> LighterGlue:
    return LighterGlue(read_weights(path))


def _affinities(queries: Floats, keys: Floats) -> Floats:
    """The softmax of each query's scaled dot products, before its division by their sum."""
    scores = (queries * queries.shape[1] ** -0.5) @ keys.T
    scores -= scores.max(axis=1, keepdims=True)
    np.maximum(scores, -30, out=scores)  # Denormal numbers would slow all that follows.
    return np.asarray(np.exp(scores, out=scores))


def _attended(queries: Floats, keys: Floats, values: Floats) -> Floats:
    affinities = _affinities(queries, keys)
    return np.asarray(affinities @ values / affinities.sum(axis=1, keepdims=True))
