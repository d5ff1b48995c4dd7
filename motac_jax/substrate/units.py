"""What the distances between cells are measured in, and the words for that."""

from typing import NamedTuple


class Unit(NamedTuple):
    """The words for one way to measure how far apart cells are.

    Attributes:
        quantity: What is measured, as in "fades with travel time".
        amount: The format of an amount.
        axis: The title of a plot's axis.
    """

    quantity: str
    amount: str
    axis: str

    def of(self, value: float) -> str:
        """An amount in words, such as "300 s" or "1 border"."""
        return self.amount.format(value, "s" * (value != 1))


SECONDS, KILOMETRES, BORDERS = "s", "km", "borders"
UNITS = {
    SECONDS: Unit("travel time", "{0:,g} s", "Travel time from the event (s)"),
    KILOMETRES: Unit("distance", "{0:,g} km", "Distance from the event (km)"),
    BORDERS: Unit("the borders crossed", "{0:,g} border{1}", "Borders from the event"),
}
