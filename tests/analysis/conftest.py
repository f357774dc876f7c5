import pytest

import jgibbs as jg


@pytest.fixture(scope="session")
def student():
    """A model and its draws. mu is Student's t on 5 degrees of freedom, and sigma2 is InverseGamma(2.5, 2.5)."""
    model = jg.models.normal_sample(n=6, mean=0, sd=1)
    return model, jg.sample(0, model, chains=1000, draws=100)
