"""caci run, audit, report and serve."""

from typing import TYPE_CHECKING, Annotated

import typer

from etl.errors import InputError
from flows import outputs
from flows.cli import console
from flows.cli.launch import Cache, Count, Cron, Every, NoTracking, Out, Port, Scheduler, Timezone, launch, where

if TYPE_CHECKING:
    import pandas as pd

    from flows.design import Checked
    from flows.runtime import Runtime

app = typer.Typer()

Study = Annotated[str, typer.Argument(metavar="STUDY", help="A .toml file, or demo, paper or leaderboard.")]
Taxi = Annotated[str | None, typer.Option(metavar="PATH", help="The dump for the study's taxi datasets.")]
Yelp = Annotated[str | None, typer.Option(metavar="PATH", help="The dump for the study's Yelp datasets.")]
Repeats = Annotated[int | None, typer.Option(metavar="N", help="Repeats of each experiment. Default: the study's.")]


def _checked(study: str, taxi: str | None, yelp: str | None, repeats: int | None) -> "Checked":
    from flows.study import load_study

    loaded = load_study(study, dumps={"taxi": taxi, "yelp": yelp}, repeats=repeats)

    from flows.design import check

    return check(loaded)


@app.command()
def run(
    study: Study,
    out: Out = "out",
    taxi: Taxi = None,
    yelp: Yelp = None,
    repeats: Repeats = None,
    scheduler: Scheduler = None,
    processes: Count = None,
    cache: Cache = None,
    no_tracking: NoTracking = False,
) -> None:
    """Run a study and write its tables and report. Running it again resumes."""
    from etl import storage

    place, checked, out = (
        where(scheduler, processes, cache),
        _checked(study, taxi, yelp, repeats),
        storage.absolute(out),
    )

    def work(runtime: "Runtime") -> "pd.DataFrame":
        from flows.pipeline import run_study

        return run_study(checked, out, runtime)

    table = launch(None if no_tracking else "caci-study", out, checked.outputs, place, work)

    from flows.report import standings

    console.show(standings.shown(table), ["experiment", "source", "budget", "workers"], f"{standings.CAPTION}.")
    console.say(f"Report: {storage.join(out, 'report.html')}")


@app.command()
def audit(
    study: Study,
    out: Out = "out",
    taxi: Taxi = None,
    yelp: Yelp = None,
    repeats: Annotated[int, typer.Option(metavar="N", help="Worlds to audit in each experiment.")] = 1,
    scheduler: Scheduler = None,
    processes: Count = None,
    cache: Cache = None,
    no_tracking: NoTracking = False,
) -> None:
    """Check each mechanism's guarantees by experiment. Exits 1 if one is broken."""
    from etl import storage

    place, checked, out = (
        where(scheduler, processes, cache),
        _checked(study, taxi, yelp, repeats),
        storage.absolute(out),
    )

    def work(runtime: "Runtime") -> "pd.DataFrame":
        from flows.pipeline import audit_study

        return audit_study(checked, out, runtime)

    findings = launch(None if no_tracking else "caci-audit", out, outputs.AUDIT, place, work)

    from flows.report import standings

    console.show(standings.verdicts(findings), ["experiment", "source"])
    console.say(f"Audit: {storage.join(out, 'audit.html')}")
    broken = findings[findings["verdict"] == "broken"]
    for row in broken.to_dict("records"):
        figures = f"{row['value']:.10g} against {row['limit']:.10g}, {row['detail']}"
        console.complain(f"{row['experiment']}: {row['mechanism']} breaks {row['check']!r}: {figures}")
    raise typer.Exit(1 if len(broken) else 0)


@app.command()
def report(out: Annotated[str, typer.Argument(metavar="DIR", help="The folder of a finished run.")]) -> None:
    """Rebuild the report, the figures and the LaTeX summary from a run's stored tables."""
    from etl import folder, storage
    from etl.parallel import Processes

    out = storage.absolute(out)
    if not storage.exists(storage.join(out, outputs.MANIFEST)):
        raise InputError(f"{out}: has no {outputs.MANIFEST}, so it does not hold a finished `caci run`")

    from flows.report.pages import write_report
    from flows.results import open_results

    with folder.locked(out), console.Terminal() as terminal:
        write_report(out, open_results(out), Processes(progress=terminal.progress))
    console.say(f"Report: {storage.join(out, 'report.html')}")


@app.command()
def serve(
    study: Study,
    out: Out = "out",
    cron: Cron = None,
    every: Every = None,
    timezone: Timezone = "UTC",
    taxi: Taxi = None,
    yelp: Yelp = None,
    repeats: Repeats = None,
    scheduler: Scheduler = None,
    processes: Count = None,
    cache: Cache = None,
    port: Port = 0,
) -> None:
    """Run a study on a schedule, each time into a new dated folder, until interrupted."""
    from etl import folder, storage
    from flows import schedule
    from flows.study import locate_study

    times, place = schedule.when(cron, every, timezone), where(scheduler, processes, cache).model_dump()
    name, out = _checked(study, taxi, yelp, repeats).study.name, storage.absolute(out)
    folder.refuse_foreign(out, [outputs.LATEST])
    dumps = {"taxi": taxi and storage.absolute(taxi), "yelp": yelp and storage.absolute(yelp)}
    parameters = {"study": locate_study(study), "out": out, "repeats": repeats, "dated": True, **dumps, **place}
    on_demand = [("prepare_taxi", place), ("prepare_yelp", place)]
    schedule.serve("run_study", name, out, parameters, times, port, console.Terminal(), on_demand)
