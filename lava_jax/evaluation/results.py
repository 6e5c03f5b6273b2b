"""All that an evaluation found."""

from dataclasses import dataclass

from lava_jax.evaluation.cells import Cell
from lava_jax.evaluation.measures import Metric
from lava_jax.evaluation.methods import Method
from lava_jax.evaluation.settings import Evaluation


@dataclass(frozen=True)
class Results:
    """Cells by (condition, method). A method whose backend could not be loaded has none.

    Attributes:
        notes: Sentences on the clips: where they came from, and what was left out.
    """

    config: Evaluation
    methods: dict[str, Method]
    metrics: dict[str, Metric]
    cells: dict[tuple[str, str], Cell]
    notes: tuple[str, ...]

    def is_simulated(self, condition: str) -> bool:
        return self.config.condition(condition).simulate is not None

    def condition_label(self, condition: str) -> str:
        label = self.config.condition(condition).label or condition
        return f"{label} (simulated)" if self.is_simulated(condition) else label
