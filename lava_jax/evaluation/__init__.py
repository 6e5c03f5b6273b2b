"""The one harness: methods × conditions × metrics, on extracted, simulated or a user's own scores."""

from lava_jax.evaluation.measures import Metric
from lava_jax.evaluation.mesh import Cluster
from lava_jax.evaluation.results import Results, Row
from lava_jax.evaluation.settings import Condition, Evaluation, HoldOut, Paper, Table, Variant

__all__ = [
    "Cluster",
    "Condition",
    "Evaluation",
    "HoldOut",
    "Metric",
    "Paper",
    "Results",
    "Row",
    "Table",
    "Variant",
]
