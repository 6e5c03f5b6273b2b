"""The numbers that are choices: how errors are priced, and what a report promises.

Training fits each model's own thresholds to these, on validation footage, and stores them in its weights.
"""

from typing import NamedTuple


class Policy(NamedTuple):
    """Attributes:
    switch: Nats that either edge of a forged span costs in the fusion.
    false_alarms: The share of benign validation examples that a model may flag. Many of them are harsh.
    reach: The share of the changes of a report's `reach` that are found.
    prior: The chance that a frame is forged, before it is checked.
    """

    switch: float = 9.0
    false_alarms: float = 0.01
    reach: float = 0.95
    prior: float = 0.006

    @property
    def found(self) -> float:
        """The nats at which a span is flagged."""
        return 2 * self.switch


POLICY = Policy()
