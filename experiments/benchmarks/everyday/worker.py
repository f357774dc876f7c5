"""One peer on one everyday case, in a process of its own."""

from functools import partial

from experiments.benchmarks.everyday.cases import CASES, data, program
from experiments.benchmarks.peers.worker import CORES, Run, less_warmup, nutpie_sampler, report, task


def numpyro(name: str, form: str) -> list[Run]:
    from numpyro import enable_x64, set_host_device_count

    from experiments.benchmarks.everyday import numpyro_models
    from experiments.benchmarks.nuts import run_nuts

    set_host_device_count(CORES)
    enable_x64()
    case, model = CASES[name], partial(program(numpyro_models, name, form), **data(name))
    draws, times = run_nuts(model, (), case.main_variables, case.draws, repeats=3, target_accept_prob=case.acceptance)
    return [(draws, seconds) for seconds in times]


def nutpie(name: str, form: str) -> list[Run]:
    import pymc
    from threadpoolctl import threadpool_limits

    from experiments.benchmarks.everyday import pymc_models

    with pymc.Model() as model:
        program(pymc_models, name, form)(**data(name))
    case = CASES[name]
    draw = nutpie_sampler(model, case.main_variables, target_accept=case.acceptance)
    with threadpool_limits(1):  # the chains already fill the cores
        return less_warmup(draw, case.draws)


def main() -> None:
    options = task()
    report(options, partial({"numpyro": numpyro, "nutpie": nutpie}[options.sampler], options.case, options.form))


if __name__ == "__main__":
    main()
