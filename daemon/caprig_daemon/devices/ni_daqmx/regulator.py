"""Holds a voltage with a current amplifier, from the board's own readings."""

from dataclasses import dataclass

# Each block moves the current this share of the way to its goal, which keeps the loop stable for a cell
# of up to three times `resistance`.
_SHARE = 0.5
# Two opposite moves in a row, each over this share of the limit, are the loop ringing.
_RINGING = 0.05


@dataclass
class Regulator:
    """Acts as a voltage source behind `resistance`. Having no integrator, it cannot wind up."""

    voltage: float
    current_limit: float
    resistance: float
    current: float = 0.0
    _move: float = 0.0

    def steer(self, measured: float) -> float:
        """Return the current to drive until the next reading."""
        goal = (self.voltage - measured) / self.resistance
        wanted = self.current + _SHARE * (goal - self.current)
        move = min(max(wanted, -self.current_limit), self.current_limit) - self.current
        if move * self._move < 0 and min(abs(move), abs(self._move)) > _RINGING * self.current_limit:
            self.resistance *= 2
        self.current, self._move = self.current + move, move
        return self.current
