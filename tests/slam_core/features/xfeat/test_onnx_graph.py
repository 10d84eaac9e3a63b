import numpy as np
import onnx

from slam_core.features.network import open_session
from slam_core.features.xfeat.onnx_graph import Graph


def test_a_written_graph_is_read_and_run_at_any_size():
    graph = Graph()
    image = graph.input(1, 1, "height", "width")
    model = graph.model(graph.node("Conv", image, graph.constant(np.ones((1, 1, 2, 2))), strides=(2, 2)))
    assert [node.op_type for node in onnx.load_from_string(model).graph.node] == ["Conv"]
    for height, width in (2, 4), (300, 6):
        values = np.arange(height * width, dtype=np.float32).reshape(1, 1, height, width)
        (sums,) = open_session(model).run(None, {image: values})
        assert np.array_equal(sums[0, 0], values.reshape(height // 2, 2, width // 2, 2).sum(axis=(1, 3)))
