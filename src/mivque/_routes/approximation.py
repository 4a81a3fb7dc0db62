"""The routes of the approximate methods, whose forms solve no equations."""

from dataclasses import dataclass

from mivque._design.parameters import Matrices
from mivque._equations.forms import Forms
from mivque._routes.route import Route
from mivque._runtime.progress import stage
from mivque._traces import synthesis
from mivque._traces.expectations import Expectations
from mivque._traces.inversion import separating_inverse
from mivque._traces.sampling import Average


@dataclass(frozen=True, kw_only=True)
class ApproximationRoute(Route):
    """The expectations are drawn."""

    def expectations(self, forms: Forms, prior: Matrices, title: str) -> Expectations:
        """B_ij = tr(Q_i V_j). `title` names the forms."""
        return self.drawn_expectations(forms, prior, f"{title}, sampled traces")


@dataclass(frozen=True, kw_only=True)
class ExactApproximationRoute(ApproximationRoute):
    """The expectations come from Hartley's synthesis, which takes a product for each observation."""

    def expectations(self, forms: Forms, prior: Matrices, title: str) -> Expectations:
        stage("Expectations of the quadratics")
        b = synthesis.expectations(forms)
        inverse = separating_inverse(self.design, b)
        return Expectations(average=Average.exactly(b), inverse=inverse, route=f"{title}, exact traces")
