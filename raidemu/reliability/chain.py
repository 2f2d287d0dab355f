"""Continuous-time Markov chains with one absorbing state, solved without a subtraction.

A loss probability of 1e-15 vanishes in `1 - R`, and the usual linear solve loses a digit for each
factor of ten between repair and failure rates. Sums and products of positive numbers lose nothing, so
both solutions here use only those.
"""

import math
from collections.abc import Hashable, Iterable

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Transition = tuple[Hashable, Hashable, float]

LOSS = "loss"
_TERMS = 14
_LEAST_SQUARINGS = 10
"""Enough steps that a path through any number of states can be put together from them."""


class Chain:
    """It starts in the first state named."""

    def __init__(self, transitions: Iterable[Transition]) -> None:
        listed = [transition for transition in transitions if transition[2] > 0]
        names = dict.fromkeys(state for *states, _ in listed for state in states if state != LOSS)
        self.states = {state: index for index, state in enumerate([*names, LOSS])}
        self._rates = np.zeros((len(self.states), len(self.states)))
        for source, target, rate in listed:
            self._rates[self.states[source], self.states[target]] += rate
        np.fill_diagonal(self._rates, 0)

    def mean_time(self) -> float:
        """To absorption. States are folded into the others one by one (Grassmann, Taksar and Heyman)."""
        rates, spent = self._rates.copy(), np.ones(len(self._rates))
        for state in range(len(rates) - 2, 0, -1):
            rates[state, state] = 0
            shares = rates[:state, state] / rates[state].sum()
            rates[:state] += shares[:, None] * rates[state]
            rates[:state, state] = 0
            spent[:state] += shares * spent[state]
        return float(spent[0]) / float(rates[0, -1]) if rates[0, -1] else math.inf

    def occupancy(self, time: float) -> Floats:
        """The probability of each state at that time, with that of LOSS last."""
        leaving = self._rates.sum(axis=1)
        fastest = float(leaving.max())
        squarings = max(math.frexp(fastest)[1] + math.frexp(time)[1] + 3, _LEAST_SQUARINGS)
        # Shifted by the fastest rate, the generator has no negative entry. Scaling the rows undoes that.
        shifted = (self._rates + np.diag(fastest - leaving)) * math.ldexp(time, -squarings)
        term = step = np.eye(len(shifted))
        for order in range(1, _TERMS):
            term = term @ shifted / order
            step = step + term
        for _ in range(squarings):
            step /= step.sum(axis=1, keepdims=True)
            step = step @ step
        return np.asarray(step[0] / step[0].sum())

    def loss_probability(self, time: float) -> float:
        return float(self.occupancy(time)[-1])
