import os

import pytest
from hypothesis import HealthCheck, settings

# The test processes already fill the cores; threads inside them would only contend.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("OMP_NUM_THREADS", "1")

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=[HealthCheck.too_slow, HealthCheck.function_scoped_fixture],
)
settings.load_profile("seeded")


@pytest.fixture
def without_enclosures(monkeypatch):
    """Makes `auto` sample also the simple models whose truth is known, which it would enclose."""
    monkeypatch.setattr(
        "imprel.backends.auto.solve_with_enclosure", lambda sample, *arguments: sample(*arguments)
    )


@pytest.fixture(autouse=True)
def refuted(monkeypatch):
    """The claims that the referee refutes. A test that leaves one here fails.

    A solve goes on without a refuted claim, so its answer alone would hide the fault.
    """
    from imprel.compiler.expressions.referee import Referee

    found, records = [], Referee.records

    def noting(referee, claim, holds):
        if not holds:
            found.append(claim)
        return records(referee, claim, holds)

    monkeypatch.setattr(Referee, "records", noting)
    yield found
    assert not found, "a claim disagreed with the formula as written"


@pytest.fixture
def without_referee(monkeypatch):
    """Lets every claim about the graph pass, so that a test of one rule sees that rule alone."""
    monkeypatch.setattr("imprel.compiler.expressions.referee.Referee.upholds", lambda *_: True)
