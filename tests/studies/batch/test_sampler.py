import pytest

import lawpal_stan as lp
from lawpal_stan._stan.engines.embedded import _translate
from lawpal_stan._studies.sampler import Sampler
from tests.examples import EXAMPLES


@pytest.mark.sampling
@pytest.mark.parametrize("name", ["weekly, with half steps and a lead-in", "changing transmission"])
def test_warming_up_compiles_the_program_that_the_fit_needs(name):
    """The runner ignores a failure here, so only this test would notice one."""
    model, data = EXAMPLES[name].model, EXAMPLES[name].data().isel(time=slice(3))
    sampler = Sampler.from_options(1, {"engine": "embedded", "chains": 1, "warmup": 0, "draws": 4}, local=True)
    sampler.warm_up(model, data)
    compiled = _translate.cache_info().misses
    sampler.sample(model._problem(data))
    assert _translate.cache_info().misses == compiled


def test_particles_do_not_pass_for_an_exact_fit():
    sir = EXAMPLES["sir"]
    with pytest.raises(lp.ModelError, match='add method="particle"'):
        sir.model.fit(sir.data(), particles=100)
    with pytest.raises(lp.ModelError, match='add method="particle"'):
        Sampler.from_options(1, {"method": "metropolis", "particles": 100}, local=True)
