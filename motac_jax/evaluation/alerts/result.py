"""What a scan for alerts found."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass
from typing import Any


@dataclass(frozen=True)
class Alert:
    """A cluster of places and last steps with more events than the model expected.

    Attributes:
        cells: Its cells, from its centre outwards.
        places: Their names.
        is_whole_area: Whether those are all the cells.
        steps: Its steps of the counts.
        start: When its first step begins, in ISO 8601; `None` if the counts have no dates.
        end: When its last step ends.
        dates: Its first and last steps as their table of totals dates them, or as they begin.
        type: Its type of event; `None` for all events together.
        observed: The events that were recorded there.
        expected: Those that the model expected to have been recorded by now.
        score: The log-likelihood ratio by which clusters are ranked.
        p_value: The share of the model's paths, counting the data as one, with a score as high
            anywhere: in any zone, window or type.
    """

    cells: tuple[int, ...]
    places: tuple[str, ...]
    is_whole_area: bool
    steps: range
    start: str | None
    end: str | None
    dates: tuple[str, ...]
    type: str | None
    observed: int
    expected: float
    score: float
    p_value: float

    def to_dict(self) -> dict[str, Any]:
        """In plain values, for JSON. `steps` is the first and one past the last."""
        plain = {name: list(x) if isinstance(x, tuple) else x for name, x in asdict(self).items()}
        return plain | {"steps": [self.steps.start, self.steps.stop]}

    @classmethod
    def from_dict(cls, plain: Mapping[str, Any]) -> "Alert":
        """The inverse of `to_dict`."""
        own: dict[str, Any] = {k: tuple(x) if isinstance(x, list) else x for k, x in plain.items()}
        own["steps"] = range(*plain["steps"])
        return cls(**own)


@dataclass(frozen=True)
class Alerts(Sequence[Alert]):
    """A sequence of `Alert`, strongest first, which also says what was scanned.

    Attributes:
        found: The alerts. No two have a place and a type in common.
        steps: The steps that were scanned; empty if nothing was recorded in the new ones.
        level: The chance of any alert, if the model is right.
        n_paths: The paths behind the p-values, of which the least is `1 / (n_paths + 1)`.
    """

    found: tuple[Alert, ...]
    steps: range
    level: float
    n_paths: int

    def __len__(self) -> int:
        return len(self.found)

    def __getitem__(self, index: Any) -> Any:
        return self.found[index]

    def to_dict(self) -> dict[str, Any]:
        """In plain values, for JSON."""
        found, steps = [alert.to_dict() for alert in self], [self.steps.start, self.steps.stop]
        return {"found": found, "steps": steps, "level": self.level, "n_paths": self.n_paths}

    @classmethod
    def from_dict(cls, plain: Mapping[str, Any]) -> "Alerts":
        """The inverse of `to_dict`."""
        found = tuple(map(Alert.from_dict, plain["found"]))
        return cls(found, range(*plain["steps"]), plain["level"], plain["n_paths"])
