"""Time a study's simulation stage, net of start-up."""

import tempfile
import time
from contextlib import contextmanager

from etl.parallel import Processes
from etl.synthetic import field
from flows import cluster, tables
from flows.cli.console import Terminal
from flows.design import check, design
from flows.plan import Plan, answer
from mechanisms.simulation import Run, simulate
from mechanisms.world import Endless, World


def _warm_up():
    import flows.partitions  # noqa: F401

    for setting in ("offline", "online"):
        world = World(Endless(2, field("product", 2, 0)), setting, 50, 5, 0)
        simulate(world, [Run(name, 500) for name in ("baseline", "caci", "eps-first:0.3")])


@contextmanager
def warm_cluster(count):
    """Processes that have done their imports and loaded the compiled code."""
    with cluster.local(count) as address, cluster.connect(address) as client:
        client.run(_warm_up)
        yield Processes(client)


def timed_study(study, processes):
    """The seconds to plan, compute and store every run of a synthetic study, and the results."""
    checked = check(study)
    designs = {each.name: design(study, each, checked.ready[each.dataset], print) for each in study.experiments}
    with tempfile.TemporaryDirectory() as out:
        plan, start = Plan(designs, checked.plugins, study.repeats, out), time.perf_counter()
        answers = answer(plan, plan.study_questions(), Terminal(), processes)
        return time.perf_counter() - start, tables.results(plan, answers).to_pandas()
