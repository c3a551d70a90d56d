"""The one primal-dual iteration, which the solvers and the models fill in."""

from abc import abstractmethod

from proxtorch._checks.arguments import Number
from proxtorch.solvers._driver.iteration import Iteration, State, Step


class PrimalDualScheme(Iteration):
    """Chambolle and Pock's scheme: descend, extrapolate, and let the duals ascend there."""

    #: How many parts of the state are primal. The duals follow them.
    primals = 1

    @abstractmethod
    def descend(self, old: State, duals: State, k: Step) -> State:
        """The primal parts after a proximal step against the duals' force."""

    @abstractmethod
    def ascend(self, duals: State, ahead: State, k: Step) -> State:
        """The duals after a proximal step at the extrapolated primal parts."""

    def extrapolation(self, k: Step) -> Number:
        return 1.0

    def step(self, state: State, k: Step) -> State:
        old, duals = state[: self.primals], state[self.primals :]
        new, theta = self.descend(old, duals, k), self.extrapolation(k)
        ahead = tuple(b + theta * (b - a) for a, b in zip(old, new, strict=True))
        return *new, *self.ascend(duals, ahead, k)
